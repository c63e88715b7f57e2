package node

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/internal/util/textfile"
)

// certFile is a file of certificates, keys or both, in PEM or DER.
type certFile struct {
	path string
	// blocks has one without a type for a binary file.
	blocks []*pem.Block
	// cut says that a PEM block lacks its start or end.
	cut bool
}

var indentation = regexp.MustCompile(`(?m)^[ \t]+`)

func readCertFile(files settings.Files, path string) (*certFile, error) {
	data, err := files.Read(path)
	if err != nil {
		return nil, err
	}
	text, _, err := textfile.Decode(data)
	if err != nil {
		text = string(data)
	}
	if !strings.Contains(text, "-----BEGIN") {
		return &certFile{path: path, blocks: []*pem.Block{{Bytes: data}}}, nil
	}
	// Files that were joined with cat or pasted can have these, and pem.Decode would silently skip a block for them.
	text = indentation.ReplaceAllString(strings.ReplaceAll(text, "\ufeff", ""), "")
	text = strings.ReplaceAll(text, "----------BEGIN", "-----\n-----BEGIN")

	f := &certFile{path: path, cut: strings.Count(text, "-----BEGIN") != strings.Count(text, "-----END")}
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		f.blocks = append(f.blocks, block)
	}
	return f, nil
}

// certificates returns at least one. Of a certificate that Go cannot parse, and a client may, only Raw is set.
func (f *certFile) certificates() (all []*x509.Certificate, err error) {
	var problem error
	usable := false
	for _, block := range f.blocks {
		switch block.Type {
		case "":
			all, _ = x509.ParseCertificates(block.Bytes) // the error would only say that it is something else
			usable = len(all) > 0
		case "CERTIFICATE":
			certificate, err := x509.ParseCertificate(block.Bytes)
			if err != nil {
				certificate, problem = &x509.Certificate{Raw: block.Bytes}, err
			}
			all, usable = append(all, certificate), usable || err == nil
		}
	}
	switch {
	case usable:
		return all, nil
	case problem != nil:
		return nil, f.lacks("certificate that AMS can use: " + problem.Error())
	}
	return nil, f.lacks("PEM certificate, nor one in DER")
}

// key returns the first private key, in PEM.
func (f *certFile) key() ([]byte, error) {
	for _, block := range f.blocks {
		switch {
		case block.Type == "ENCRYPTED PRIVATE KEY", strings.Contains(block.Headers["Proc-Type"], "ENCRYPTED"):
			return nil, f.convert("has a passphrase", "openssl pkey -in %s -out %s", ".pem")
		case strings.HasSuffix(block.Type, "PRIVATE KEY"):
			return pem.EncodeToMemory(block), nil
		case block.Type == "" && isKey(block.Bytes):
			return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: block.Bytes}), nil
		}
	}
	return nil, f.lacks("private key")
}

func isKey(der []byte) bool {
	_, pkcs8 := x509.ParsePKCS8PrivateKey(der)
	_, pkcs1 := x509.ParsePKCS1PrivateKey(der)
	_, sec1 := x509.ParseECPrivateKey(der)
	return pkcs8 == nil || pkcs1 == nil || sec1 == nil
}

// These stand within the first bytes of their formats.
const (
	pfxVersion      = "\x02\x01\x03\x30"
	pkcs7SignedData = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02"
	keystoreMagic   = "\xfe\xed\xfe\xed"
)

// lacks says what the file is instead.
func (f *certFile) lacks(what string) error {
	if len(f.blocks) == 0 {
		return fmt.Errorf("%s holds no %s; its PEM text is cut off or damaged", f.path, what)
	}
	first := f.blocks[0]
	start := first.Bytes[:min(len(first.Bytes), 20)]
	switch {
	case bytes.Contains(start, []byte(pfxVersion)):
		err := f.convert("is a PFX (PKCS #12) file", "openssl pkcs12 -nodes -in %s -out %s", ".pem")
		return fmt.Errorf(`%w as both certificate and key; if openssl says "unsupported", add -legacy`, err)
	case bytes.Contains(start, []byte(pkcs7SignedData)) && first.Type == "":
		return f.convert("is a P7B (PKCS #7) file", "openssl pkcs7 -print_certs -inform DER -in %s -out %s", ".pem")
	case bytes.Contains(start, []byte(pkcs7SignedData)):
		return f.convert("is a P7B (PKCS #7) file", "openssl pkcs7 -print_certs -in %s -out %s", ".pem")
	case bytes.HasPrefix(start, []byte(keystoreMagic)):
		const command = "keytool -importkeystore -deststoretype PKCS12 -srckeystore %s -destkeystore %s"
		return f.convert("is a Java keystore", command, ".pfx")
	case first.Type != "" && first.Type != "CERTIFICATE":
		return fmt.Errorf("%s holds no %s; it starts with a block of the type %.40q", f.path, what, first.Type)
	}
	if packed := textfile.Packed(start); packed != nil {
		return fmt.Errorf("%s: %w", f.path, packed)
	}
	return fmt.Errorf("%s holds no %s", f.path, what)
}

// convert returns an error with a command that writes a new file beside this one.
func (f *certFile) convert(cause, command, extension string) error {
	name := filepath.Base(f.path)
	command = fmt.Sprintf(command, shellWord(name), shellWord(name+extension))
	return errors.New(f.path + " " + cause + `; in its folder, run "` + command + `", and use the new file`)
}

var plainWord = regexp.MustCompile(`^[\w.-]+$`)

func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
