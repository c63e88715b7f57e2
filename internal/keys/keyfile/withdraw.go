package keyfile

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/jwtutil"
)

// keysSection matches the lines of the list, and the first character of the setting after it.
var keysSection = regexp.MustCompile(`(?m)^(keys:.*\n(?:(?:[ \t#-].*)?\n)*)(\S?)`)

var emptyList = regexp.MustCompile(`^keys: *\[ *\]`)

// wholeList returns the keys that refused settings list, or none if the file may be cut off within the list.
func wholeList(old, next *settings.Config) (keys []settings.Key, text string) {
	section, before := keysSection.FindStringSubmatch(next.Text), keysSection.FindStringSubmatch(old.Text)
	if section == nil {
		if strings.Contains(next.Text, "\nkeys:") || strings.HasPrefix(next.Text, "keys:") {
			return nil, ""
		}
		return next.Keys, next.Text // from the environment, or from a file in braces
	}
	wasLast := before == nil || before[2] == ""
	truncated := strings.HasPrefix(old.Text, next.Text)
	endsAsBefore := strings.HasSuffix(next.Text, section[1]) && wasLast && !truncated
	if followed := section[2] != "" && section[2] != "-" && section[2] != "#"; !followed && !endsAsBefore {
		return nil, ""
	}
	if len(next.Keys) == 0 {
		next, _ = next.WithText(section[1]) // parse the list alone, in case of a syntax error elsewhere
	}
	return next.Keys, section[1]
}

// Wanted is a listed key that is not in force.
type Wanted struct {
	settings.Key
	Cause error
}

// Salvage applies the key removals of settings that were refused. kept has the keys in force that they still list,
// with the earlier of the two retirement times. wanted has the signing keys that they list and this node lacks.
// A key is never added this way. files has the file of each key in force.
func Salvage(
	inForce jwtutil.Ring, files map[string]string, old, next *settings.Config,
) (kept jwtutil.Ring, wanted []Wanted) {
	listed, text := wholeList(old, next)
	// With key_rotation, a list may be emptied on purpose.
	if len(listed) == 0 && (!old.KeyRotation.On() || len(old.Keys) == 0 || !emptyList.MatchString(text)) {
		return inForce, nil
	}
	stays := map[string]settings.Key{}
	for _, entry := range listed {
		key, err := Read(settings.Files{}, entry.File)
		known := err == nil && slices.ContainsFunc(inForce, func(k jwtutil.Key) bool { return k.ID() == key.ID() })
		if known {
			stays[key.ID()] = entry
		}
		for id, file := range files {
			// A file that is being replaced, or an entry with a misspelt field, is no reason to withdraw the key.
			named := file == entry.File || (entry.File == "" && strings.Contains(text, filepath.Base(file)))
			if err != nil && named {
				stays[id], known = entry, true
			}
		}
		if !known && entry.File != "" && (err != nil || key.CanSign() || entry.Agent != "") {
			if err == nil {
				err = fmt.Errorf("%s is listed in settings that were refused", entry.File)
			}
			wanted = append(wanted, Wanted{entry, err})
		}
	}
	for _, key := range inForce {
		if entry, ok := stays[key.ID()]; ok {
			if !entry.RetireAt.IsZero() && !key.Retired(entry.RetireAt) {
				key.RetireAt = entry.RetireAt
			}
			kept = append(kept, key)
		}
	}
	return kept, wanted
}
