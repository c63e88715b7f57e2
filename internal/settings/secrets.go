package settings

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/wonlycloud/ams/internal/util/textfile"
)

// minSecret is the length below which a secret could be guessed.
const minSecret = 16

const guessable = `. Anyone could guess a secret of this form; make one with "openssl rand -hex 32"`

// Refused takes the place of a secret whose problem was reported, which would otherwise be
// reported again as missing, short or malformed. Load returns it only together with an error.
const Refused = "a stand-in for a secret that was refused"

// secret returns a setting exactly as written, or the line in the file that its _file form names.
func (r *reader) secret(s setting) string {
	path := s.name
	source, l := path, r.lookup(path)
	r.known[path+"_file"] = true
	overridesFile := r.fromEnv(path) && !r.fromEnv(path+"_file")
	if !overridesFile && strings.TrimSpace(r.lookup(path+"_file").text) != "" {
		if l.text != "" && r.fromEnv(path) == r.fromEnv(path+"_file") {
			r.fail(path, "is set, and so is %s_file; keep one", path)
		}
		source = path + "_file"
		line, err := r.config.Files.secretLine(r.file(setting{name: source}))
		if err != nil {
			r.fail(source, "%v", err)
			r.settled[path] = true
			return Refused
		}
		l = leaf{path: path, text: line, quoted: true}
	}
	malformed := false
	if strings.HasSuffix(path, ".url") {
		l.text = strings.TrimSpace(l.text)
		malformed = !isURL(l.text)
	}
	slip, refuse := l.secretSlip(), false
	if unfilled := l.unfilled(); unfilled != "" && !s.foreign {
		slip, refuse = unfilled+guessable, true
	} else if malformed {
		slip = cmp.Or(unfilled, slip)
		refuse = slip != ""
	}
	if slip != "" && source != path {
		slip = "the text in the file " + slip
	}
	if r.doubt(source, slip); refuse {
		r.refuseDoubt(source, "")
		r.settled[path] = true
		return Refused
	}
	if l.text != "" && len(l.text) < s.shortest {
		r.fail(path, `must have %d characters or more; make one with "openssl rand -hex 32"`, s.shortest)
	}
	return l.text
}

func isURL(text string) bool {
	u, err := url.Parse(text)
	return err == nil && u.Scheme != ""
}

func (f Files) secretLine(file string) (string, error) {
	data, err := f.Read(file)
	name := filepath.Base(file)
	likeAURL := strings.Contains(file, ":/") || strings.Contains(name, "@")
	likeASecret := len(name) >= 2*minSecret && !strings.Contains(name, ".")
	if errors.Is(err, fs.ErrNotExist) && (likeAURL || likeASecret) {
		return "", errors.New("file not found; this takes the name of a file, not the secret itself")
	}
	if err != nil {
		return "", err
	}
	line, err := textfile.Line(data)
	if err == nil && line == "" {
		err = errors.New("it is empty")
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", file, err)
	}
	return line, nil
}

// unfilled returns the slip of a secret that was never filled in, or "".
func (l leaf) unfilled() string {
	value := l.text
	if !l.quoted && !strings.HasPrefix(value, "#") {
		value = wideComment.ReplaceAllString(value, "")
	}
	switch value = tidy(value); {
	case value == "" && l.text != "":
		return "has nothing but quotes, spaces or a comment"
	case braced.MatchString(value), alone.MatchString(value):
		return l.placeholderSlip()
	}
	return ""
}

// secretSlip is slip for a secret, where the spaces around the value are part of it.
func (l leaf) secretSlip() string {
	if strings.TrimSpace(l.text) != l.text {
		return `starts or ends with a space or a line break, which counts as part of the secret; remove it (Windows' echo keeps the space before ">")`
	}
	return l.slip(true)
}

// ServiceAccount returns the name and secret with which an agent signs in, from the environment.
func ServiceAccount() (account Service, warnings []string, err error) {
	name := leaf{path: "service.name", text: os.Getenv("AMS_SERVICE_NAME")}
	source := "AMS_SERVICE_SECRET"
	secret := leaf{path: "service.secret", text: os.Getenv(source)}
	if file := os.Getenv("AMS_SERVICE_SECRET_FILE"); file != "" && secret.text == "" {
		source, secret.quoted = "AMS_SERVICE_SECRET_FILE", true
		if secret.text, err = (Files{}).secretLine(file); err != nil {
			if slip := (leaf{path: "service.secret_file", text: file}).slip(false); slip != "" {
				err = errors.New(slip)
			}
			return Service{}, nil, Report(fmt.Errorf("%s: %w", source, err))
		}
	}
	if name.text == "" || secret.text == "" {
		return Service{}, nil, errors.New("set AMS_SERVICE_NAME and AMS_SERVICE_SECRET to those of a service with the role verify")
	}
	if slip := secret.unfilled(); slip != "" {
		return Service{}, nil, fmt.Errorf("%s: %s", source, slip)
	}
	if slip := secret.secretSlip(); slip != "" {
		warnings = append(warnings, source+": "+slip)
	}
	if slip := name.slip(false); slip != "" {
		warnings = append(warnings, "AMS_SERVICE_NAME: "+slip)
	} else if strings.TrimSpace(name.text) != name.text {
		warnings = append(warnings, "AMS_SERVICE_NAME: starts or ends with a space; remove it")
	}
	return Service{Name: name.text, Secret: secret.text}, warnings, nil
}
