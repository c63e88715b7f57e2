package keyfile

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/jwtutil"
)

// listTimeout is short because a start and a reload wait for it.
const listTimeout = 500 * time.Millisecond

// AskAgents returns a warning for each listed, unretired key whose ssh-agent does not answer or lacks it.
// It asks for no signature, so it misses a device that was unplugged after the agent had loaded it.
// The ring may be in any order, and may hold further keys.
func AskAgents(c *settings.Config, ring jwtutil.Ring, now time.Time) []string {
	warnings := make([]string, len(c.Keys))
	var asking sync.WaitGroup
	for i, entry := range c.Keys {
		if entry.Agent == "" {
			continue
		}
		key, err := Read(settings.Files{}, entry.File)
		inUse := func(k jwtutil.Key) bool { return k.ID() == key.ID() && !k.Retired(now) }
		if err != nil || !slices.ContainsFunc(ring, inUse) {
			continue // Load reports a file that cannot be read
		}
		asking.Go(func() {
			switch held, err := agentHolds(entry.Agent, key); {
			case err != nil:
				warnings[i] = fmt.Sprintf(`keys[%d] cannot sign: the ssh-agent at %s does not answer (%v); `+
					`start it, and load the key with "ssh-add"`, i, entry.Agent, err)
			case !held:
				warnings[i] = fmt.Sprintf(`keys[%d] cannot sign: the ssh-agent at %s lacks the key of %s; `+
					`load a device again with "ssh-add -e MODULE" and then "ssh-add -s MODULE"`,
					i, entry.Agent, entry.File)
			}
		})
	}
	asking.Wait()
	return slices.DeleteFunc(warnings, func(warning string) bool { return warning == "" })
}

func agentHolds(socket string, key jwtutil.Key) (bool, error) {
	public, err := ssh.NewPublicKey(key.Public())
	if err != nil {
		return false, err
	}
	deadline := time.Now().Add(listTimeout)
	conn, err := (&net.Dialer{Deadline: deadline}).Dial("unix", socket)
	if err != nil {
		return false, err
	}
	defer conn.Close()
	if err := conn.SetDeadline(deadline); err != nil {
		return false, err
	}
	held, err := agent.NewClient(struct{ io.ReadWriter }{conn}).List()
	return slices.ContainsFunc(held, func(k *agent.Key) bool { return bytes.Equal(k.Blob, public.Marshal()) }), err
}
