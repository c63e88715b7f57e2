//go:build unix

package keyfile

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/settings"
)

func TestAskAgentsNamesEachKeyThatCannotSign(t *testing.T) {
	dir, err := os.MkdirTemp("", "agent") // short enough for a socket
	Must(t, err)
	defer os.RemoveAll(dir)
	hung, err := net.Listen("unix", filepath.Join(dir, "hung"))
	Must(t, err)
	defer hung.Close()
	good, err := net.Listen("unix", filepath.Join(dir, "good"))
	Must(t, err)
	defer good.Close()
	keyring := agent.NewKeyring()
	go func() {
		for conn, err := good.Accept(); err == nil; conn, err = good.Accept() {
			go func() { _ = agent.ServeAgent(keyring, conn) }()
		}
	}()

	text, wanted := "keys:\n", []string{}
	for i, entry := range []struct {
		algorithm, fields, warning string
		held                       bool
	}{
		{algorithm: "ES256", fields: "agent: good", held: true},
		{algorithm: "EdDSA", fields: "agent: good", held: true},
		{algorithm: "RS256", fields: "agent: good", held: true},
		{algorithm: "ES256", fields: "agent: good, sign_from: 2099-01-01T00:00:00Z", warning: "lacks the key of"},
		{algorithm: "ES256", fields: "agent: good, retire_at: 2020-01-01T00:00:00Z"},
		{algorithm: "ES256", fields: "agent: absent", warning: "does not answer"},
		{algorithm: "ES256", fields: "agent: hung", warning: "timeout"},
		{algorithm: "ES256", fields: "agent: hung", warning: "timeout"},
		{algorithm: "ES256"},
	} {
		key, err := Generate(entry.algorithm)
		Must(t, err)
		public, err := PublicPEM(key.Key)
		Must(t, err)
		Must(t, os.WriteFile(filepath.Join(dir, fmt.Sprint(i, ".pem")), public, 0o600))
		text += fmt.Sprintf("  - {file: %d.pem, %s}\n", i, entry.fields)
		if entry.held {
			private, err := ssh.ParseRawPrivateKey([]byte(key.PEM()))
			Must(t, err)
			Must(t, keyring.Add(agent.AddedKey{PrivateKey: private}))
		}
		if entry.warning != "" {
			wanted = append(wanted, fmt.Sprintf("keys[%d] cannot sign|%s", i, entry.warning))
		}
	}
	Must(t, os.WriteFile(filepath.Join(dir, "config.yaml"), []byte(text), 0o600))
	c, err := settings.Load(filepath.Join(dir, "config.yaml"), false)
	Must(t, err)
	ring, err := Load(c)
	Must(t, err)
	Contains(t, strings.Join(Review(c, ring, time.Now()), "\n"), "keys[3] cannot sign")

	slices.Reverse(ring)
	var warnings []string
	Eventually(t, "only the keys that cannot sign are named", func() bool {
		warnings = AskAgents(c, ring, time.Now())
		return len(warnings) == len(wanted)
	})
	for i, want := range wanted {
		Contains(t, warnings[i], strings.Split(want, "|")...)
	}
}
