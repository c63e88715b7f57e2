//go:build unix

package e2e

import (
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// again returns the command of a process that has ended.
func (p *process) again() *exec.Cmd {
	cmd := exec.Command(p.cmd.Path, p.cmd.Args[1:]...)
	cmd.Env = p.cmd.Env
	return cmd
}

func TestAgentsSecretRotatesInEitherOrder(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	agent := n.startAgent()
	agent.stop()
	cmd := agent.again()
	cmd.Env = append(cmd.Env, "AMS_SERVICE_SECRET=", "AMS_SERVICE_SECRET_FILE="+n.path("doorbell.secret"))
	n.write("doorbell.secret", serviceSecret)
	agent.startWith(cmd)
	hearsDeletions := func() {
		t.Helper()
		for range 2 { // the first may come by a poll from before the change
			token := n.token(alice)
			n.del(alice, token).want(ok)
			agent.awaitRefusal(token, "")
		}
	}
	atAMS := func(secret string) {
		n.reloaded("ams_reloads_total", func() { n.write("config.yaml", strings.Replace(n.settings(), serviceSecret, secret, 1)) })
	}

	n.write("doorbell.secret", serviceSecret+"2")
	agent.signal(syscall.SIGHUP)
	agent.awaitLog("read the files again")
	hearsDeletions()
	atAMS(serviceSecret + "2")
	hearsDeletions()

	n.write("doorbell.secret", "")
	atAMS(serviceSecret + "3")
	n.del(alice, n.token(alice)).want(ok)
	agent.awaitLog("AMS refuses this service")
	agent.awaitLog("it is empty")
	n.write("doorbell.secret", serviceSecret+"3")
	hearsDeletions()
}

func TestAgentTakesInANewAuthority(t *testing.T) {
	t.Parallel()
	n := newNode(t, withTLS)
	n.useTLS(Certificate(t, n.dir, true))
	n.start()
	agent := n.startAgent("--upstream", strings.Replace(n.internal, "http", "https", 1), "--ca-file", n.path("cert.pem"))
	n.stop()
	n.useTLS(Certificate(t, n.dir, true))
	n.start()
	n.addUsers()
	token := n.token(alice)
	n.del(alice, token).want(ok)
	agent.awaitRefusal(token, "")
}

func TestAgentRestartsWhileAMSIsAway(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	live, dead, missed := n.token(alice), n.token(alice), n.token(alice)
	agent := n.startAgent("--state-file", n.path("state"))
	wantStatuses := func(when string, ofLive, ofDead, ofMissed int) {
		t.Helper()
		Equal(t, when+": the live token", agent.auth(live, "").status, ofLive)
		Equal(t, when+": the token that is deleted while the agent runs", agent.auth(dead, "").status, ofDead)
		Equal(t, when+": the token that was deleted while it was down", agent.auth(missed, "").status, ofMissed)
	}
	agent.kill()
	n.del(alice, missed).want(ok)
	agent.startWith(agent.again())
	wantStatuses("with AMS there", 200, 200, 401)

	before := read(t, n.path("state"))
	n.del(alice, dead).want(ok)
	Eventually(t, "the deletion is saved", func() bool {
		return read(t, n.path("state"))[:len(before)] != before && agent.auth(dead, "").status == 401
	})
	n.stop()
	heard := time.Now()
	for _, mode := range []os.FileMode{0o600, 0o660, 0o660} { // the latter as Kubernetes' fsGroup leaves it
		agent.kill()
		Must(t, os.Chmod(n.path("state"), mode))
		agent.startWith(agent.again())
		wantStatuses("with AMS away, and the mode "+mode.String(), 200, 401, 401)
	}
	agent.stop()

	first, whole := agent.process, read(t, n.path("state"))
	ignored := func(why string, args ...string) {
		t.Helper()
		cmd := first.again()
		cmd.Args = append(cmd.Args, args...)
		agent.process = launch(t, cmd)
		agent.awaitLog(why)
		agent.awaitLog("cannot follow AMS")
		agent.awaitReady(http.StatusServiceUnavailable)
		wantStatuses(why, 503, 503, 503)
		agent.stop()
		n.write("state", whole)
		Must(t, os.Chmod(n.path("state"), 0o600))
	}
	n.write("state", whole[:len(whole)/2])
	ignored("cut off or damaged")
	ignored("another upstream, issuer or audience", "--audience", "other")
	unsealed := whole[:strings.LastIndex(whole, "seal ")]
	n.write("state", unsealed)
	Must(t, os.Chmod(n.path("state"), 0o660))
	ignored("other users can write")
	n.write("state", unsealed)
	if os.Chown(n.path("state"), os.Geteuid()+1, -1) == nil { // as only root can
		ignored("other users can write")
	}
	time.Sleep(time.Until(heard.Add(time.Second)))
	ignored("more than the 1s allowed", "--max-staleness", "1s")

	cmd := first.again()
	cmd.Args = append(cmd.Args, "--max-staleness", (time.Since(heard) + 5*time.Second).Round(time.Second).String())
	agent.startWith(cmd)
	agent.awaitReady(http.StatusServiceUnavailable)
	n.start()
	agent.awaitReady(http.StatusOK)
	agent.stop()

	cmd = first.again()
	cmd.Env = append(cmd.Env, "AMS_SERVICE_SECRET=withdrawn-"+serviceSecret)
	agent.process = launch(t, cmd)
	agent.awaitLog("AMS refuses this service")
	agent.awaitReady(http.StatusServiceUnavailable)
	wantStatuses("with AMS there, and refusing the agent", 503, 503, 503)
	agent.stop()

	cmd = first.again()
	cmd.Args = append(cmd.Args, "--state-file", n.path("no/folder"))
	_, err := run(cmd)
	Fails(t, err, "the state file")
}
