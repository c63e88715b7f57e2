package settings

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
)

var (
	lineBreak    = regexp.MustCompile("[\n\u0085\u2028\u2029]") // as YAML counts lines
	comment      = regexp.MustCompile(`(^|[ \t])#.*`)
	tightColon   = regexp.MustCompile(`^[ -]*[a-z][a-z0-9_.]*:[^ \t/]`)
	openEscape   = regexp.MustCompile(`(^|[ \t\[{,:])"[^"]*\\`)
	doubleQuoted = regexp.MustCompile(`^[^"]*"((?:[^"\\]|\\.)*)`)
	// mangling matches an unintended escape. Programs do escape quotes, slashes and letters beyond ASCII.
	mangling = regexp.MustCompile(`\\([^"/uUx]|x[0-7])|^[A-Za-z]:\\`)
	// unquotable are the placeholders that YAML takes for its own punctuation.
	unquotable = regexp.MustCompile(`\$?\{\{[^{}\n]+\}\}|\$\{[^{}\n]+\}|%[A-Za-z_]\w{2,}%`)
)

// source is the lines of a settings file.
type source []string

func newSource(text string) source { return lineBreak.Split(text, -1) }

func (s source) line(number int) string {
	if number < 1 || number > len(s) {
		return ""
	}
	return s[number-1]
}

// escaped reports whether a backslash in double quotes changed a value.
func (s source) escaped(node *yaml.Node) bool {
	if node.Style&yaml.DoubleQuotedStyle == 0 {
		return false
	}
	line, column := s.line(node.Line), 0
	for i := range line {
		if column++; column == node.Column {
			match := doubleQuoted.FindStringSubmatch(line[i:])
			return match != nil && mangling.MatchString(strings.ReplaceAll(match[1], `\\`, "/"))
		}
	}
	return false
}

// folded reports whether a value without quotes continues on the next line.
func (s source) folded(node *yaml.Node) bool {
	plain := node.Style == 0 && node.Anchor == ""
	return plain && strings.ContainsAny(node.Value, ":：") && !strings.Contains(s.line(node.Line), node.Value)
}

// nameHint returns what keeps a line from starting with "name: ", or nothing.
func (s source) nameHint(number int) string {
	line := comment.ReplaceAllString(s.line(number), "")
	name, _, _ := strings.Cut(line, ":")
	rest := strings.TrimLeft(name, " ")
	unseen, hasUnseen := firstInvisible(name)
	problem := ""
	switch {
	case strings.TrimLeft(line, " \t") == "":
	case strings.HasPrefix(rest, "```"):
		problem = "is a Markdown fence; remove it"
	case strings.HasPrefix(rest, "\t"):
		problem = "is indented with a tab, where spaces are needed"
	case hasUnseen && unicode.IsSpace(unseen) && strings.HasPrefix(rest, string(unseen)):
		problem = fmt.Sprintf("is indented with %U, a full-width or other special space, where plain spaces are needed", unseen)
	case strings.ContainsAny(name, "：﹕∶"):
		problem = `has a full-width colon, where ": " is needed`
	case hasUnseen:
		problem = fmt.Sprintf("has the invisible character %U; type it again", unseen)
	case strings.ContainsFunc(name, isWideQuote):
		problem = "has typographic quotes; remove them"
	case narrow(name) != name:
		problem = "has a full-width character or a long dash; type it in ASCII"
	case tightColon.MatchString(line):
		problem = `needs a space after its colon, as in "name: value"`
	}
	if problem == "" {
		return ""
	}
	return fmt.Sprintf("; line %d %s", number, problem)
}

// valueHint returns what in the rest of a line is likely to upset YAML, or nothing.
func (s source) valueHint(number int) string {
	whole := s.line(number)
	line := comment.ReplaceAllString(whole, "")
	if i := strings.IndexFunc(whole, func(r rune) bool { return r != '\t' && unicode.IsControl(r) }); i >= 0 {
		return fmt.Sprintf("; line %d has the invisible character %U; type it again", number, []rune(whole[i:])[0])
	}
	switch {
	case openEscape.MatchString(strings.ReplaceAll(line, `\\`, "/")):
		return fmt.Sprintf("; line %d %s", number, slipBackslash)
	case wideComment.MatchString(line):
		return fmt.Sprintf("; line %d needs a plain space and a plain # before its comment", number)
	case strings.ContainsAny(line, "“”‘’") && strings.ContainsAny(line, `"'`):
		return fmt.Sprintf("; line %d mixes typographic and plain quotes; use plain ones", number)
	case strings.ContainsAny(line, "，［］｛｝【】") && strings.ContainsAny(line, "[]{}"):
		return fmt.Sprintf("; line %d has a full-width comma or bracket; type it in ASCII", number)
	}
	return ""
}

// hints returns the first few likely causes of a file that YAML cannot read as settings.
func (s source) hints() string {
	var found []string
	for number := 1; number <= len(s) && len(found) < 3; number++ {
		if hint := cmp.Or(s.nameHint(number), s.valueHint(number)); hint != "" {
			found = append(found, hint)
		}
	}
	return strings.Join(found, "")
}

func syntaxError(err error, text string) error {
	if strings.Contains(err.Error(), "anchor") {
		// The message would quote the value, which may be a secret.
		if strings.Contains(text, "<<:") {
			return errors.New("not valid YAML: " + noMerging + ", and put a value that starts with * or & in quotes")
		}
		return errors.New("not valid YAML: put a value that starts with * or & in quotes")
	}
	// If the file is valid without its placeholders, they are the cause.
	const mark = "UNFILLED-PLACEHOLDER"
	if marked := unquotable.ReplaceAllString(text, mark); marked != text && !strings.Contains(text, mark) {
		leaves, _ := flatten(marked)
		var problems []error
		for _, l := range leaves {
			if strings.Contains(l.text, mark) && !l.quoted {
				problems = append(problems, fmt.Errorf("%s (line %d): %s", shown(l.path), l.line, l.placeholderSlip()))
			}
		}
		if len(problems) > 0 {
			return problems[0]
		}
	}
	return fmt.Errorf("not valid YAML: %s%s", strings.TrimPrefix(err.Error(), "yaml: "),
		cmp.Or(newSource(text).hints(), "; check the indentation, and put values with punctuation in quotes"))
}
