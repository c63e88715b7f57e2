// Package phone holds the rules for usernames, which are mobile numbers.
package phone

// Rule completes "username must be ...".
const Rule = "11 digits starting with 1"

// Valid reports whether s is 11 ASCII digits starting with 1. Carrier prefixes
// are not checked: new ones keep appearing.
func Valid(s string) bool {
	if len(s) != 11 || s[0] != '1' {
		return false
	}
	for i := range len(s) {
		if s[i] < '0' || s[i] > '9' {
			return false
		}
	}
	return true
}

// Mask returns the form of a number that may be logged. Text that is no number
// could be a misplaced secret, so none of it is shown.
func Mask(s string) string {
	if !Valid(s) {
		return "invalid"
	}
	return s[:3] + "****" + s[7:]
}

// Key is a number as a map's key, without a pointer for the garbage collector to follow.
type Key [11]byte

// KeyOf returns the key of a valid number.
func KeyOf(s string) (k Key) {
	copy(k[:], s)
	return k
}
