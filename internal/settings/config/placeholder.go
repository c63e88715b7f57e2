package config

import (
	"regexp"
	"strings"
	"unicode"
)

var (
	// template is a placeholder wherever it stands.
	template = regexp.MustCompile(`^\$\{.*\}$|\$\{\s*[\pL_][\pL\d_.-]*\s*(:[^{}]*)?\}|\{\{[^{}\n]+\}\}`)
	// variable is one only if its name reads as words, since a random secret can have the same form.
	variable = regexp.MustCompile(`\$(?i:env:)?([A-Za-z_]\w*)|%([A-Za-z_][\w()]{2,})%|<([\pL_][\pL\d _./-]*)>|[$#%][({]([A-Za-z_][^(){}]*)[)}]`)
	// leftover is the whole of what a shell or a build tool leaves when it fills nothing in.
	leftover = regexp.MustCompile("^(`[a-z]+ [^`]+`|__[A-Z][A-Z0-9_]+__|@[A-Z_]+@|![A-Z_]+!|ECHO (is o|处于).*)$")
	wordy    = regexp.MustCompile(`[^\x00-\x7f]| |^[A-Z\d]*_[A-Z\d_]*$|^[a-z\d]*[_./-][a-z\d_./-]*$|^([A-Z]+\d?[A-Z]*|[a-z]|([A-Z]?[a-z]{2,}[_.-]?)+)\d{0,2}$`)
	urlByte  = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)
)

// placeholder reports whether a value has something that another tool was to fill in, and
// whether so little else is left that anyone could guess it.
func placeholder(value string) (found, guessable bool) {
	value = tidy(value)
	if template.MatchString(value) || leftover.MatchString(value) {
		return true, true
	}
	rest, named := value, false
	for _, match := range variable.FindAllStringSubmatch(value, maxMessages) {
		form, name := match[0], strings.Join(match[1:], "")
		encoded := strings.Contains(value, "://") && urlByte.MatchString(form) && !strings.Contains(name, "_")
		// Within a longer value, $ and a few letters are more likely chance.
		chance := match[1] != "" && !strings.HasPrefix(value+"/", form+"/") && !strings.HasPrefix(value, form+`\`) &&
			(len(name) < 4 || (name != strings.ToUpper(name) && !strings.Contains(name, "_")))
		if wordy.MatchString(name) && !encoded && !chance {
			found, rest, named = true, strings.Replace(rest, form, "", 1), named || (len(name) >= 6 && name == strings.ToUpper(name))
		}
	}
	bare := !strings.ContainsFunc(rest, func(r rune) bool { return unicode.IsLetter(r) || unicode.IsDigit(r) })
	return found, found && (bare || (named && len(rest) < minSecret))
}

func placeholderSlip(path string) string {
	if strings.HasSuffix(path, "]") {
		path = path[:max(strings.LastIndexByte(path, '['), 0)] // a list of words has one variable
	}
	return "has a placeholder, which AMS does not fill in; write the value itself, or set " + envName(shown(path)) + " to it"
}
