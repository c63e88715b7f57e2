package logging

import (
	"log/slog"

	"github.com/wonlycloud/ams/internal/logging/pseudonym"
	"github.com/wonlycloud/ams/internal/protocol/phone"
)

// PseudonymSuffix is added to a role to name the field of its pseudonym, as in "user_pseudonym".
const PseudonymSuffix = "_pseudonym"

// Roles are the fields that name a person.
var Roles = [...]string{"user", "owner", "guest"}

// person is a phone number that shows as its mask, however it is printed.
type person string

func (p person) String() string       { return phone.Mask(string(p)) }
func (p person) LogValue() slog.Value { return slog.StringValue(p.String()) }

// User names whom a line is about: by their masked number, and in an audit line by their pseudonym too.
func User(username string) slog.Attr { return slog.Any("user", person(username)) }

// Owner names a list's owner as User does.
func Owner(username string) slog.Attr { return slog.Any("owner", person(username)) }

// Guest names the holder of a grant as User does.
func Guest(username string) slog.Attr { return slog.Any("guest", person(username)) }

// appendPseudonyms comes last in a line, so that patterns written for the other fields still match.
func appendPseudonyms(line []byte, ring pseudonym.Ring, attrs []slog.Attr) []byte {
	for _, attr := range attrs {
		if attr.Value.Kind() != slog.KindLogValuer {
			continue
		}
		if p, ok := attr.Value.LogValuer().(person); ok && ring.Names(string(p)) {
			line = append(append(append(line, `,"`...), attr.Key...), PseudonymSuffix+`":"`...)
			line = append(ring.Append(line, string(p)), '"')
		}
	}
	return line
}
