package shared

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/wonlycloud/ams/internal/store"
	"github.com/wonlycloud/ams/revocation"
)

// Field is an entry's key: its kind and then its ID.
func Field(e revocation.Entry) string { return string(rune(e.Kind)) + e.ID }

// EntryOf is the reverse of Field.
func EntryOf(field string, epoch, expires int64) (revocation.Entry, error) {
	if field == "" {
		return revocation.Entry{}, errors.New("a stored revocation is damaged")
	}
	e := revocation.Entry{Kind: revocation.Kind(field[0]), ID: field[1:], Epoch: epoch, Expires: expires}
	if err := store.ValidateEntry(e); err != nil {
		return e, fmt.Errorf("a stored revocation is damaged: %w", err)
	}
	return e, nil
}

// EncodeEntries writes a line of "epoch expires field" for each entry.
func EncodeEntries(entries []revocation.Entry) []byte {
	text := []byte{}
	for _, e := range entries {
		text = fmt.Appendf(text, "%d %d %s\n", e.Epoch, e.Expires, Field(e))
	}
	return text
}

// DecodeEntry parses the three fields of a line that EncodeEntries wrote.
func DecodeEntry(epochText, expiresText, field string) (revocation.Entry, error) {
	epoch, epochErr := strconv.ParseInt(epochText, 10, 64)
	expires, expiresErr := strconv.ParseInt(expiresText, 10, 64)
	if epochErr != nil || expiresErr != nil {
		field = ""
	}
	return EntryOf(field, epoch, expires)
}

// Decode fills in an item's entries, and its state unless that is empty.
func (i *Item) Decode(entries, state string) error {
	for line := range strings.Lines(entries) {
		epoch, rest, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		expires, field, _ := strings.Cut(rest, " ")
		e, err := DecodeEntry(epoch, expires, field)
		if err != nil {
			return err
		}
		i.Entries = append(i.Entries, e)
	}
	if state == "" {
		return nil
	}
	decoded, err := store.DecodeState([]byte(state))
	i.State = &decoded
	return err
}
