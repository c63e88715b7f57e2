package revocation

import "slices"

// Scope says for which tokens a List is complete. The list may lack the deletion of any other
// token, so those are refused.
type Scope struct {
	// Stores are the accepted values of the claim "store". A store that starts empty gets a new value.
	// It accepts an older store's value only once it has all of that store's deletions.
	Stores []string `json:"stores"`
	// Since is the earliest iat accepted in a token without that claim, as older nodes issue them.
	Since int64 `json:"since"`
	// Pruned is the Unix second up to which expired entries may have been dropped. A token
	// whose entry would have expired by then has ended, whatever the reader's own clock says.
	Pruned int64 `json:"pruned"`
}

// Includes reports whether a token with these claims was issued in the lifetime of the store.
func (s *Scope) Includes(store string, issuedAt int64) bool {
	if store == "" {
		return issuedAt >= s.Since
	}
	return slices.Contains(s.Stores, store)
}

// Scope returns what SetScope was last given, which must not be changed. While it is nil, the
// list counts as complete for every token.
func (l *List) Scope() *Scope { return l.scope.Load() }

// SetScope replaces the list's scope.
func (l *List) SetScope(s Scope) { l.scope.Store(&s) }
