package vendor_ys7_test

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"sync"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/vendor_ys7"
)

// memory is a vendor_ys7.Shared that ignores TTLs.
type memory struct{ values, locks sync.Map }

func (m *memory) Load(_ context.Context, name string) ([]byte, error) {
	stored, _ := m.values.Load(name)
	value, _ := stored.([]byte)
	return value, nil
}

func (m *memory) Save(_ context.Context, name string, value []byte, _ time.Duration) error {
	m.values.Store(name, value)
	return nil
}

func (m *memory) Lock(_ context.Context, name string, _ time.Duration) (func(), error) {
	stored, _ := m.locks.LoadOrStore(name, &sync.Mutex{})
	lock := stored.(*sync.Mutex)
	lock.Lock()
	return lock.Unlock, nil
}

// olderState is what a node that knows neither areas nor the common pause needs of a state.
type olderState struct {
	Serial    int64            `json:"serial"`
	Token     vendor_ys7.Token `json:"token"`
	RefreshAt time.Time        `json:"refresh_at"`
	Backoff   int64            `json:"backoff_ms"`
	RetryAt   time.Time        `json:"retry_at"`
	Problem   string           `json:"problem"`
}

func TestStateIsSharedWithOlderNodes(t *testing.T) {
	r, shared := newRig(t), &memory{}
	material, err := hkdf.Key(sha256.New, []byte(AppSecret), []byte(AppKey), "ams ys7 state 1 "+r.ys7.URL, 40)
	Must(t, err)
	block, err := aes.NewCipher(material[:32])
	Must(t, err)
	aead, err := cipher.NewGCMWithRandomNonce(block)
	Must(t, err)
	prefix := hex.EncodeToString(material[32:]) + ":"
	read := func(account string) (s olderState) {
		sealed, _ := shared.Load(t.Context(), prefix+account)
		data, err := aead.Open(nil, nil, sealed, []byte(prefix+account))
		Must(t, err)
		Must(t, json.Unmarshal(data, &s))
		return s
	}
	area := r.ys7.StartArea(t)
	node := func() *rig {
		n := r.node(shared)
		n.SetAreaDomains([]string{area.URL})
		return n
	}

	first := node()
	first.want("frozen", false, "10036", 1)
	frozen := read("frozen")
	Equal(t, "the back-off in ms", frozen.Backoff, 1000)
	Equal(t, "the time until the retry", frozen.RetryAt.Sub(r.clock.Now()), time.Second)
	Contains(t, frozen.Problem, "10036")
	account := read("")
	Equal(t, "the account's token", account.Token.AccessToken, "at.1")

	// An older node drops the area when it writes.
	account.Serial++
	data, err := json.Marshal(account)
	Must(t, err)
	Must(t, shared.Save(t.Context(), prefix, aead.Seal(nil, nil, data, []byte(prefix)), time.Hour))
	r.clock.Advance(time.Second)
	first.want("a", false, "ra.a.2", 1)

	// A node that never knew the area is refused at the base URL, and learns it by renewing.
	second := node()
	second.want("", false, "at.1", 1)
	second.want("b", false, "ra.b.4", 3)
}

// slow is a Shared on a busy server, whose reads take longer than a request waits for them.
type slow struct{ memory }

func (s *slow) Load(ctx context.Context, name string) ([]byte, error) {
	select {
	case <-time.After(300 * time.Millisecond):
		return s.memory.Load(ctx, name)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func TestASlowStoreCostsNoCall(t *testing.T) {
	r, shared := newRig(t), &slow{}
	r.node(shared).want("", false, "at.1", 1)
	r.node(shared).want("", false, "at.1", 1)
}
