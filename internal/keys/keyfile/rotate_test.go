package keyfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/simplifiedchinese"
	"pgregory.net/rapid"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/jwtutil"
)

// started returns settings with this text, beside the key of a first start.
func started(t *testing.T, text string) *settings.Config {
	path := filepath.Join(t.TempDir(), "config.yaml")
	Must(t, os.WriteFile(path, []byte(text), 0o640))
	c, err := settings.Load(path, false)
	Must(t, err)
	key, err := Generate("es256")
	Must(t, err)
	Must(t, key.Save(c.Resolve(FirstKey)))
	return c
}

func rotate(t *testing.T, c *settings.Config, r Rotation, now time.Time) (*settings.Config, jwtutil.Ring) {
	t.Helper()
	_, err := Rotate(c, r, now)
	Must(t, err)
	c, err = settings.Load(c.Path, false)
	Must(t, err)
	ring, err := Load(c)
	Must(t, err)
	return c, ring
}

func TestRotationKeepsCommentsLayoutAndEncoding(t *testing.T) {
	gbk, err := simplifiedchinese.GBK.NewEncoder().String("# 注释 one\r\nkeys: [] # two\r\n")
	Must(t, err)
	for _, text := range []string{
		"", "# one two", gbk,
		"# one\nlog:   {level: warn}    # two\n\n",
		"keys: []   # one\n\n# two\ndata_dir:    0123\n",
		"keys:\n# one\n- file: keys/default.pem  # two\n",
		"keys:   # one\n    - {file: keys/default.pem}  # two\nlog:   {}\n",
		"# one two\n{\"token\": {\"ttl\": \"2h\"}}\n",
	} {
		for _, r := range []Rotation{{Lead: time.Hour}, {RevokeCurrent: true}} {
			c, ring := rotate(t, started(t, text), r, time.Now())
			Equal(t, "keys in "+c.Text, len(ring), map[bool]int{false: 2, true: 1}[r.RevokeCurrent])
			saved, err := os.ReadFile(c.Path)
			Must(t, err)
			for _, part := range []string{"one", "two", "log:   {", "data_dir:    0123", gbk[:8], "\r\n"} {
				Equal(t, part+" in "+c.Text, strings.Contains(string(saved), part), strings.Contains(text, part))
			}
			info, err := os.Stat(c.Path)
			Must(t, err)
			Equal(t, "mode", info.Mode().Perm(), 0o640)
		}
	}
}

func TestIfOlderThan(t *testing.T) {
	now := time.Now()
	c := started(t, "")
	for day, want := range map[int]int{0: 1, 29: 1} {
		_, ring := rotate(t, c, Rotation{Lead: 2 * time.Hour, IfOlderThan: 720 * time.Hour}, now.AddDate(0, 0, day))
		Equal(t, "keys", len(ring), want)
	}
	for range 2 {
		_, ring := rotate(t, c, Rotation{Lead: 2 * time.Hour, IfOlderThan: 720 * time.Hour}, now.AddDate(0, 0, 31))
		Equal(t, "keys after a month", len(ring), 2)
	}
}

// After any sequence of rotations, there is always a signer, no token loses its key, and
// every key but the last retires.
func TestRotationsNeverStrandAToken(t *testing.T) {
	Property(t, func(rt *rapid.T) {
		c, now := started(t, "token: {ttl: 1h}\n"), time.Now()
		ring, err := Load(c)
		Must(t, err)
		lastValid := map[string]time.Time{}
		for range rapid.IntRange(1, 4).Draw(rt, "rotations") {
			c, ring = rotate(t, c, Rotation{Lead: time.Duration(rapid.IntRange(0, 3).Draw(rt, "lead")) * time.Hour}, now)
			for range rapid.IntRange(0, 8).Draw(rt, "half hours") {
				now = now.Add(30 * time.Minute)
				signer, _ := ring.Signer(now)
				lastValid[signer.ID()] = now.Add(time.Hour + 29*time.Second)
			}
		}
		for i, key := range ring {
			if key.Retired(lastValid[key.ID()]) || key.RetireAt.IsZero() != (i == len(ring)-1) {
				rt.Fatalf("keys[%d] is wrong in\n%s", i, c.Text)
			}
			delete(lastValid, key.ID())
		}
		if warnings := Review(c, ring, now); len(lastValid) > 0 || len(warnings) > 0 {
			rt.Fatalf("signers lost: %v; warnings: %q in\n%s", lastValid, warnings, c.Text)
		}
	})
}

func TestReviewWarns(t *testing.T) {
	c := started(t, "keys: [{file: keys/default.pem, retire_at: 2040-01-01T00:00:00Z}]")
	ring, err := Load(c)
	Must(t, err)
	Contains(t, strings.Join(Review(c, ring, time.Now()), "\n"), "under live tokens", "no signer from 2040-01-01T00:00:00Z")
}

func TestRotateAddsItsListToTheShippedFile(t *testing.T) {
	shipped, err := os.ReadFile("../../../config.yaml")
	Must(t, err)
	c := started(t, string(shipped))
	for range 2 {
		_, err = Rotate(c, Rotation{}, time.Now())
		Must(t, err)
	}
	c, err = settings.Load(c.Path, false)
	Must(t, err)
	Equal(t, "keys", len(c.Keys), 3)
	Contains(t, c.Text, string(shipped)+"keys:\n")
}
