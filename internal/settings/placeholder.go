package settings

import (
	"regexp"
	"strings"
)

// A placeholder is text that another tool was to fill in. In the forms below, NAME is a variable's
// name as people write one: three or more capitals, or words of one case joined by underscores.
var (
	// braced matches a placeholder anywhere in a value.
	braced = forms(`\$\{(NAME|[a-z._]{4,})(:[-?=][^{}]*)?\}|\{\{[\w .|-]{3,}\}\}`)
	// alone matches only a whole value, or its rest after words such as "door-",
	// since part of a random secret can look the same.
	alone = forms(`^([a-z]+[-_])*(` +
		`\$\{.*\}|\{\{.*\}\}|\$(env:)?NAME|[$#%][({]NAME[)}]|%NAME%|@NAME@|!NAME!|__NAME__` + // variables
		`|<([\pL_.-]+|.* .*)>` + // a manual's <your secret>
		`|\$\([a-z]+ .*\)|\x60[a-z]+ .*\x60|ECHO (is o|处于).*` + // a command, and what Windows' echo makes of nothing
		`)$`)
	// inText matches within a path, an address or other text that is no secret.
	inText = forms(`\$\{.+\}|\$[A-Z][A-Z_]{3,}\b|^\$[\w:()]+[/\\]|%\w{3,}%([/\\:]|$)|<[\pL _-]+>`)
)

func forms(pattern string) *regexp.Regexp {
	const name = `([A-Z]{3,}\d?|[A-Z][A-Z\d]*_[A-Z\d_]+|[a-z]{2,}\d?(_[a-z]{3,})+)`
	return regexp.MustCompile(strings.ReplaceAll(pattern, "NAME", name))
}

func (l leaf) placeholderSlip() string {
	const slip = "has a placeholder, which AMS does not fill in; write the value itself"
	if l.line == 0 {
		return slip // it comes from a variable or a secret file already
	}
	path := l.path
	if strings.HasSuffix(path, "]") {
		path = path[:max(strings.LastIndexByte(path, '['), 0)] // a list of words has one variable
	}
	return slip + ", or set " + envName(shown(path)) + " to it"
}
