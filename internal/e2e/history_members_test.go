//go:build unix

package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

const (
	historyStaleness = 2 * time.Second
	historyIssuer    = "http://127.0.0.1"
)

// member is a node or the agent of a trial.
type member struct {
	*node
	*timeline
	isAgent bool
	// link leads to the store, or for the agent to the first node. The embedded store has none.
	link *Link
	cut  bool

	toTry    chan *wayIn
	answered atomic.Int64
}

func (tr *trial) addMember(name string, lag time.Duration) *member {
	m := &member{node: newNode(tr.t), toTry: make(chan *wayIn, 16)}
	m.timeline = &timeline{name: name, lag: lag, down: []period{{0, never}}}
	m.binary, m.issuer = tr.binary, historyIssuer
	m.client.Timeout = 5 * time.Second
	tr.members = append(tr.members, m)
	return m
}

// startMembers starts the nodes, and an agent that follows the first.
func (tr *trial) startMembers(nodes int) {
	for i := range nodes {
		m := tr.addMember(fmt.Sprint("node ", i+1), tr.staleness)
		tr.nodes = append(tr.nodes, m.timeline)
		tr.giveNewAddress(m)
	}
	agent := tr.addMember("the agent", tr.staleness+historyStaleness)
	agent.isAgent, agent.link = true, StartLink(tr.t, strings.TrimPrefix(tr.members[0].internal, "http://"))
	for _, m := range tr.members {
		tr.start(m)
	}
}

func (tr *trial) nodeMembers() []*member { return tr.members[:len(tr.nodes)] }

// giveNewAddress writes settings with an address for the store that the node has not had before.
func (tr *trial) giveNewAddress(m *member) {
	if tr.store.embedded() {
		tr.configure(m.node, "")
		return
	}
	m.link = StartLink(tr.t, tr.store.address())
	m.link.Cut(m.cut)
	tr.configure(m.node, tr.store.settings(m.link.Address))
}

// configure replaces the file in one step, since a command may be reading it.
func (tr *trial) configure(n *node, store string) {
	n.write("next.yaml", n.settings(store, sealed, noLimits, ys7Settings(tr.ys7)))
	Must(tr.t, os.Rename(n.path("next.yaml"), n.path("config.yaml")))
}

// isDown reports whether the trial has stopped the member. Only the trial's own goroutine may ask.
func (m *member) isDown() bool { return m.down[len(m.down)-1].to == never }

// start does not wait until the member is ready, which a fault may prevent.
func (tr *trial) start(m *member) {
	if !m.isDown() {
		return
	}
	cmd := m.command("serve")
	if m.isAgent {
		Must(tr.t, os.MkdirAll(m.path("data"), 0o700))
		cmd = exec.Command(m.binary, "agent", "--upstream", "http://"+m.link.Address,
			"--listen", strings.TrimPrefix(m.internal, "http://"), "--issuer", m.issuer, "--audience", "ams",
			"--max-staleness", historyStaleness.String(), "--state-file", m.path("data/state"))
		cmd.Env = append(os.Environ(), "AMS_SERVICE_NAME=doorbell", "AMS_SERVICE_SECRET="+serviceSecret)
	}
	tr.record(func() { m.down[len(m.down)-1].to = tr.now() })
	m.process = launch(withoutLogs{tr.t}, cmd)
}

func (tr *trial) stop(m *member, signal syscall.Signal) {
	if m.isDown() {
		return
	}
	if m.hasExited() && tr.wasReady(m) {
		tr.abort(m.name + " has ended by itself")
	}
	m.send(signal)
	m.send(syscall.SIGCONT)
	select {
	case <-m.exited:
	case <-time.After(2 * Patience):
		tr.abort(m.name + " does not stop")
	}
	tr.record(func() { m.down = append(m.down, period{tr.now(), never}) })
}

// send signals the member's process, if there still is one.
func (m *member) send(signal syscall.Signal) { _ = m.cmd.Process.Signal(signal) }

func (m *member) hasExited() bool {
	select {
	case <-m.exited:
		return true
	default:
		return false
	}
}

// wasReady reports whether a node has been ready since its last start.
func (tr *trial) wasReady(m *member) (was bool) {
	tr.record(func() { was = m.nextReady(m.down[len(m.down)-1].to) != never })
	return was
}

// wipe kills a member and takes its data_dir away.
func (tr *trial) wipe(m *member) {
	tr.stop(m, syscall.SIGKILL)
	began := tr.now()
	// A command may be writing there, which would make a removal of the folder fail.
	if err := os.Rename(m.path("data"), filepath.Join(tr.t.TempDir(), "data")); !errors.Is(err, fs.ErrNotExist) {
		Must(tr.t, err)
	}
	tr.record(func() {
		m.wiped = append(m.wiped, tr.now())
		if tr.store.embedded() && !m.isAgent {
			tr.losses = append(tr.losses, storeLoss{period: period{began, tr.now()}, evident: true})
		}
	})
}

func (tr *trial) restart(m *member) {
	tr.stop(m, syscall.SIGTERM)
	tr.start(m)
}

var restartAdvice = regexp.MustCompile(`take effect only after a restart|restart the nodes`)

// tend does what a supervisor and an operator do: it starts a member again that failed to start,
// and restarts one whose log asks for that.
func (tr *trial) tend() {
	for _, m := range tr.members {
		if m.hasExited() {
			tr.note(m.name + " has exited, and is started again")
			tr.restart(m)
		} else if advice := restartAdvice.FindString(m.log.String()); advice != "" {
			tr.note(fmt.Sprintf("%s logs %q, so the operator restarts it", m.name, advice))
			if *historyRelease == "" {
				tr.abort("no recovery may need a restart")
			}
			tr.restart(m)
		}
	}
}
