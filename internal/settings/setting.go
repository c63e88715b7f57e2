package settings

import (
	"fmt"
	"regexp"
	"slices"
)

// setting is the declaration of one setting.
type setting struct {
	// name is its path, with [] for the items of a list: keys[].file.
	name string
	// fallback is the default, as it would be written in the file.
	fallback string
	// least and most limit a duration or a number, choices a word, and shortest the length of a secret.
	least, most string
	choices     []string
	shortest    int
	// secret gives it a _file form.
	secret bool
	// foreign marks a secret that another party checks, such as a store's password. A wrong one lets
	// nobody in, so AMS does not refuse it for its form.
	foreign bool
	// atStart is set where a change needs a restart. It returns what a running node cannot change,
	// which may be a secret.
	atStart func(*Config) string
	// meaning is the sentence with which the manual starts to explain it.
	meaning string
}

var itemNumber = regexp.MustCompile(`\[\d+\]`)

// declared returns the declaration for a path such as keys[0].file. For a secret's _file form,
// which has no default and no limits, that is the zero value.
func declared(path string) setting {
	name := itemNumber.ReplaceAllString(path, "[]")
	if i := slices.IndexFunc(settings, func(s setting) bool { return s.name == name }); i >= 0 {
		return settings[i]
	}
	return setting{}
}

// NeedRestart names the settings that differ in a way that a running node cannot follow.
func NeedRestart(started, next *Config) (names []string) {
	for _, s := range settings {
		if s.atStart != nil && s.atStart(started) != s.atStart(next) {
			names = append(names, s.name)
		}
	}
	return names
}

// StoreWay returns a text that changes with the way to the shared store, the files that it names included.
// It holds secrets. PostgreSQL's files are read anew for each connection.
func (c *Config) StoreWay() string {
	r := c.Redis
	return fmt.Sprintf("%q %+v %x %x %x", c.Postgres.URL, r, c.Files[r.CAFile], c.Files[r.CertFile], c.Files[r.KeyFile])
}
