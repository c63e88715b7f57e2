//go:build unix

package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// vendorScript makes root.pem, which signs middle.pem, which signs leaf.pem and public.pem for leaf.key.
const vendorScript = `
new() { name=$1; shift; openssl req -x509 -nodes -days 1 -subj /CN=$name -out $name.pem "$@"; }
ec='-newkey ec -pkeyopt ec_paramgen_curve:P-256'
new root $ec -keyout root.key
new middle $ec -keyout middle.key -CA root.pem -CAkey root.key
signed='-CA middle.pem -CAkey middle.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE'
new leaf $ec -keyout leaf.key $signed
new public -key leaf.key $signed -addext certificatePolicies=2.23.140.1.2.1
cat leaf.pem middle.pem >chain.pem`

// vendor is a node whose folder has a vendor's files.
type vendor struct{ *node }

func newVendor(t *testing.T) vendor {
	Program(t, "openssl")
	v := vendor{newNode(t)}
	v.shell(vendorScript)
	return v
}

func (v vendor) shell(script string) {
	v.t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = v.dir
	_, err := run(cmd)
	Must(v.t, err)
}

func (v vendor) use(cert, key string) {
	v.configure(`tls: {cert_file: "` + cert + `", key_file: "` + key + `"}`)
}

// serves checks that the settings have no warning, and that a client which has only the root connects.
func (v vendor) serves() {
	v.t.Helper()
	v.ams("config", "check", "--strict")
	v.start()
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(read(v.t, v.path("root.pem"))))
	state, err := v.handshake(&tls.Config{RootCAs: roots})
	Must(v.t, err)
	for i, certificate := range state.PeerCertificates[1:] {
		Equal(v.t, "the next in the chain", certificate.Subject.CommonName, state.PeerCertificates[i].Issuer.CommonName)
	}
	v.stop()
}

func TestCertificateFilesThatAreRead(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]string{
		"in reverse":       "cat root.pem middle.pem leaf.pem >cert",
		"the root between": "cat leaf.pem root.pem middle.pem >cert",
		"no line break":    `printf %s "$(cat leaf.pem)" "$(cat middle.pem)" >cert`,
		"from Notepad":     `for f in leaf middle; do printf '\357\273\277'; awk '{print $0 "\r"}' $f.pem; done >cert`,
		"indented":         "sed 's/^/  /' chain.pem >cert",
		"one file":         "cat leaf.key middle.pem leaf.pem >cert; cp cert key",
		"DER":              "for f in leaf middle; do openssl x509 -in $f.pem -outform DER; done >cert; openssl pkey -in leaf.key -outform DER >key",
	} {
		t.Run(name, func(t *testing.T) {
			v := newVendor(t)
			v.shell("cp leaf.key key; " + script)
			v.use("cert", "key")
			v.serves()
		})
	}
}

func TestCertificateErrorsGiveACommandThatWorks(t *testing.T) {
	t.Parallel()
	const pfx = "openssl pkcs12 -export -in leaf.pem -certfile middle.pem -inkey leaf.key -passout pass:secret -out 'a b'"
	const p7b = "openssl crl2pkcs7 -nocrl -certfile middle.pem -certfile leaf.pem -out 'a b'"
	const keystore = "; mv 'a b' pfx; keytool -importkeystore -srckeystore pfx -srcstorepass secret -deststoretype JKS " +
		"-deststorepass secret -destkeystore 'a b'"
	for name, tt := range map[string]struct{ script, cert, key, cause, answers string }{
		"PFX":            {pfx, "a b", "a b", "is a PFX", "-passin pass:secret"},
		"old PFX":        {pfx + " -legacy", "a b", "a b", "add -legacy", "-passin pass:secret -legacy"},
		"P7B":            {p7b, "a b", "leaf.key", "is a P7B", ""},
		"binary P7B":     {p7b + " -outform DER", "a b", "leaf.key", "is a P7B", ""},
		"passphrase":     {"openssl pkey -in leaf.key -aes256 -passout pass:secret -out 'a b'", "chain.pem", "a b", "passphrase", "-passin pass:secret"},
		"old passphrase": {"openssl ec -in leaf.key -aes256 -passout pass:secret -out 'a b'", "chain.pem", "a b", "passphrase", "-passin pass:secret"},
		"keystore":       {pfx + keystore, "a b", "a b", "Java keystore", "-srcstorepass secret -deststorepass secret"},
	} {
		t.Run(name, func(t *testing.T) {
			v := newVendor(t)
			convert := func(suffix, cause, answers string) {
				_, err := run(v.command("config", "check"))
				Fails(t, err, cause)
				v.shell(regexp.MustCompile(`run "([^"]+)"`).FindStringSubmatch(err.Error())[1] + " " + answers)
				v.use(strings.Replace(tt.cert, "a b", "a b"+suffix, 1), strings.Replace(tt.key, "a b", "a b"+suffix, 1))
			}
			if name == "keystore" {
				Program(t, "keytool")
			}
			v.shell(tt.script)
			v.use(tt.cert, tt.key)
			if name == "keystore" {
				convert(".pfx", tt.cause, tt.answers)
				convert(".pfx.pem", "is a PFX", "-passin pass:secret")
			} else {
				convert(".pem", tt.cause, tt.answers)
			}
			v.serves()
		})
	}
}

func TestIncompleteOrWrongCertificateNamesItsCause(t *testing.T) {
	t.Parallel()
	v := newVendor(t)
	v.shell("cat leaf.pem root.pem >gap.pem; cat public.pem middle.pem >public-chain.pem; head -n -1 chain.pem >cut.pem; " +
		"openssl req -new -key leaf.key -subj /CN=a -out request.pem")
	for cert, lacking := range map[string]string{"leaf.pem": "middle", "gap.pem": "middle", "public-chain.pem": "root"} {
		v.use(cert, "leaf.key")
		Contains(t, v.ams("config", "check"), `the chain lacks the certificate of "CN=`+lacking+`"`)
		v.amsFails("--strict does not allow", "config", "check", "--strict")
	}
	trusting := v.command("config", "check", "--strict")
	v.use("public-chain.pem", "leaf.key")
	trusting.Env = append(os.Environ(), "SSL_CERT_FILE="+v.path("root.pem"))
	if _, err := run(trusting); runtime.GOOS == "linux" {
		Must(t, err)
	}
	v.use("root.pem", "root.key")
	v.ams("config", "check", "--strict")

	for cause, files := range map[string][2]string{
		"fits no certificate":   {"middle.pem", "leaf.key"},
		`"CERTIFICATE REQUEST"`: {"request.pem", "leaf.key"},
		"holds no private key":  {"chain.pem", "chain.pem"},
		"is cut off":            {"cut.pem", "leaf.key"},
	} {
		v.use(files[0], files[1])
		v.amsFails(cause, "config", "check")
	}

	v.shell(`cp leaf.pem cert.pem; cp middle.pem issuer.pem`)
	v.use("cert.pem", "leaf.key")
	v.start() // a warning stops no start
	v.stop()
	v.shell(regexp.MustCompile(`"(cat [^"]+)"`).FindStringSubmatch(v.ams("config", "check"))[1])
	v.serves()
}
