package revocation

import "encoding/json"

// FeedVersion is the version of Page. A follower refuses a higher one.
const FeedVersion = 1

// Page is one answer of GET /v1/revocations. A follower merges Entries into its
// list and asks again with Cursor.
type Page struct {
	Version int    `json:"version"`
	Cursor  string `json:"cursor"`
	// Current says that with this page the follower has everything the node has,
	// and that the node is itself up to date.
	Current bool `json:"current"`
	// HeldMS is how many milliseconds the node held the request before it built the page. A current page
	// shows the state at the time of the request plus HeldMS, however late the follower reads it.
	HeldMS int64 `json:"held_ms,omitempty"`
	// Issuer and Audience are those of the node's tokens. A follower with others must refuse all
	// tokens, since the node has ended the ones that it would accept. An older node sends neither.
	Issuer   string `json:"issuer,omitempty"`
	Audience string `json:"audience,omitempty"`
	// Keys is the whole JWKS, present on the first page and whenever it changed.
	Keys json.RawMessage `json:"keys,omitempty"`
	// Scope replaces that of the follower's list, after Entries are merged. It is on every
	// current page, except from a node too old to know scopes.
	Scope   *Scope  `json:"scope,omitempty"`
	Entries []Entry `json:"entries"`
}
