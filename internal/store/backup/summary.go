package backup

import (
	"hash/maphash"

	"github.com/wonlycloud/ams/revocation"
)

var seed = maphash.MakeSeed()

// Summary holds the revocations of a store or a backup, and a hash of the versions of its users and lists, which
// shows whether those have changed. The zero value is an empty summary.
type Summary struct {
	Counts
	// Newest is the highest version or epoch.
	Newest int64
	// versions is a sum over the users and lists, so that their order does not matter.
	versions uint64
	entries  revocation.List
}

// Add adds a chunk to the summary.
func (s *Summary) Add(c Chunk) {
	type version struct {
		owner, resource string
		number          int64
	}
	s.Counts.Add(c)
	for _, u := range c.Users {
		s.versions += maphash.Comparable(seed, version{u.Username, "", u.Version})
		s.Newest = max(s.Newest, u.Version)
	}
	for _, l := range c.Lists {
		s.versions += maphash.Comparable(seed, version{l.Owner, l.Resource, l.Version})
		s.Newest = max(s.Newest, l.Version)
	}
	for _, e := range c.Revocations {
		s.Newest = max(s.Newest, e.Epoch)
	}
	s.entries.Add(c.Revocations...)
}

// Holds reports whether s has the same users and lists as other, and all its revocations.
func (s *Summary) Holds(other *Summary) bool {
	for part := range revocation.Parts {
		for _, e := range other.entries.AppendPart(nil, part) {
			if !s.entries.Covers(e) {
				return false
			}
		}
	}
	return s.versions == other.versions
}

// Floor returns the epoch of the Record entry for an ID, or zero if there is none.
func (s *Summary) Floor(id string) int64 { return s.entries.Epoch(revocation.Record, id) }

// EachRevocation calls fn with all the revocations, in chunks of about size. Entries for one ID are merged.
func (s *Summary) EachRevocation(size int, fn func(Chunk) error) error {
	for part := 0; part < revocation.Parts; {
		var c Chunk
		for ; part < revocation.Parts && len(c.Revocations) < size; part++ {
			c.Revocations = s.entries.AppendPart(c.Revocations, part)
		}
		if c.Empty() {
			break
		}
		if err := fn(c); err != nil {
			return err
		}
	}
	return nil
}
