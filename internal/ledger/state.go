package ledger

import (
	"bytes"
	"slices"

	"github.com/wonlycloud/ams/internal/logging/pseudonym"
	"github.com/wonlycloud/ams/internal/util/randid"
	"github.com/wonlycloud/ams/revocation"
)

// UsersState says whether a user who is not stored can be told so.
type UsersState string

const (
	// UsersWhole means that the store has every user there is.
	UsersWhole UsersState = ""
	// UsersNone is a store that has never had a user. It may stand in for one that was lost.
	UsersNone UsersState = "none"
	// UsersNew is one that has been given some since, and is taken to have all.
	UsersNew UsersState = "new"
	// UsersLost is a store that a running node saw emptied, or that met a live token of another.
	UsersLost UsersState = "lost"
)

// Missing reports whether a user who is not stored may be a right one.
func (u UsersState) Missing() bool { return u == UsersNone || u == UsersLost }

// Unproven reports whether the store began empty, and nobody has said that it was meant to.
func (u UsersState) Unproven() bool { return u == UsersNone || u == UsersNew }

// State is what a store knows of its own past. Times are Unix seconds, and epochs microseconds.
type State struct {
	// Version rises by one with each change.
	Version int64 `json:"version"`
	revocation.Scope
	// Epoch is the least epoch of a new token. A follower keeps the entries of a store that was
	// lost, and those must not cover the tokens of the next.
	Epoch int64 `json:"epoch"`
	// Born is below every version that this store has given out, and zero for an upgraded one.
	Born int64 `json:"born"`
	// Seen is a time that has been reached, at most SeenEvery before the latest.
	Seen int64 `json:"seen"`
	// Forgotten is the latest expiry of a pruned entry that may have recorded a removed user or list.
	Forgotten int64 `json:"forgotten"`
	// LostWrites is when a node last saw the store go back in time.
	LostWrites int64      `json:"lost_writes"`
	Users      UsersState `json:"users"`
	// Home names the database in which a node last found the data, so that a copy of it shows as one.
	// It is empty in an embedded store, and after a node of an earlier release has written the state.
	Home string `json:"home,omitempty"`
	// Settled is an epoch that rises whenever it is decided which tokens pass in a new or copied store.
	Settled int64 `json:"settled,omitempty"`
	// Doubt stays from a new lifetime in a copy until an operator or a node that knows more clears it.
	Doubt Doubt `json:"doubt,omitzero"`
	// Keys are those of key_rotation. There is more than one set only until a node has merged them.
	Keys []SealedKeys `json:"keys,omitempty"`
	// AuditKeys make the pseudonyms of audit lines. They only merge, so that every log stays readable.
	AuditKeys pseudonym.Keys `json:"audit_keys,omitempty"`
}

// Doubt is a time, in Unix seconds, whose removals a copy of the store may lack. The zero value is none.
type Doubt struct {
	From  int64 `json:"from"`
	Until int64 `json:"until"`
}

// SealedKeys is a schedule of private keys, encrypted once for each secret that may open it.
type SealedKeys struct {
	Format int `json:"format"`
	// IDs and Revoked are in the clear, and so never a reason to trust a key.
	IDs     []string `json:"kids"`
	Revoked []string `json:"revoked,omitempty"`
	Seals   [][]byte `json:"seals"`
}

// NewState returns the state of a store that has come up empty.
func (l *Ledger) NewState() State {
	s := l.Renewed(State{Version: 1, Seen: l.Earliest().Unix(), Users: UsersNone, AuditKeys: l.AuditKeys()})
	s.Epoch = l.NextEpoch(0)
	s.Born, s.Settled = s.Epoch, s.Epoch
	return s
}

// UpgradedState returns the state of a store that a release without states has used. Its tokens live on.
func (l *Ledger) UpgradedState() State {
	now := l.Earliest()
	return State{
		Version: 1, Scope: revocation.Scope{Stores: []string{storeID()}}, Seen: now.Unix(), Forgotten: now.Add(MaxLead).Unix(),
		AuditKeys: l.AuditKeys(),
	}
}

// AuditKeys returns the keys for a store that has none: those that this node knows, or else a new one.
func (l *Ledger) AuditKeys() pseudonym.Keys {
	if known := l.State().AuditKeys; len(known) > 0 {
		return known
	}
	return pseudonym.NewKeys(l.Earliest().UnixMicro())
}

// Pseudonyms returns the state's AuditKeys, ready for use. It takes no lock.
func (l *Ledger) Pseudonyms() pseudonym.Ring { return *l.pseudonyms.Load() }

// Renewed returns s with a new lifetime, in which no token so far passes.
func (l *Ledger) Renewed(s State) State {
	s.Scope = revocation.Scope{Stores: []string{storeID()}, Since: l.Latest().Unix() + 1}
	if s.Users == UsersNew {
		s.Users = UsersWhole // a token of another lifetime no longer shows that this store took a lost one's place
	}
	return s
}

// storeID has 66 random bits. It is in every token, and need only differ from a few others.
func storeID() string { return randid.New()[:11] }

// Inherit returns s vouching for the tokens of an earlier store too. All of that store's entries
// must have been merged first.
func (s State) Inherit(earlier State) State {
	others := slices.DeleteFunc(slices.Clone(s.Stores), func(id string) bool { return slices.Contains(earlier.Stores, id) })
	// New tokens carry the first, which followers then know already.
	s.Stores = slices.Concat(earlier.Stores, others)
	s.Since, s.Pruned = min(s.Since, earlier.Since), max(s.Pruned, earlier.Pruned)
	s.Epoch, s.Seen = max(s.Epoch, earlier.Epoch), max(s.Seen, earlier.Seen)
	s.Forgotten, s.LostWrites = max(s.Forgotten, earlier.Forgotten), max(s.LostWrites, earlier.LostWrites)
	s.AuditKeys, s.Settled = s.AuditKeys.Merge(earlier.AuditKeys), max(s.Settled, earlier.Settled)+1
	for _, sealed := range earlier.Keys {
		if !slices.ContainsFunc(s.Keys, func(have SealedKeys) bool { return slices.EqualFunc(have.Seals, sealed.Seals, bytes.Equal) }) {
			s.Keys = append(slices.Clip(s.Keys), sealed)
		}
	}
	return s
}

// State returns the store's state, which is zero before the first load. Its slices must not be changed.
func (l *Ledger) State() State { return *l.state.Load() }

// StateChanged returns a channel that is closed at the next change of the state.
func (l *Ledger) StateChanged() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stateChanged
}

// setState needs the lock. It reports whether followers must hear of the change at once.
func (l *Ledger) setState(s State) (urgent bool) {
	l.pseudonyms.Store(new(s.AuditKeys.Ring()))
	old := l.state.Swap(&s)
	l.List.SetScope(s.Scope)
	close(l.stateChanged)
	l.stateChanged = make(chan struct{})
	return old.Since != s.Since || !slices.Equal(old.Stores, s.Stores)
}
