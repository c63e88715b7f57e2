//go:build unix

package e2e

import (
	"net/http"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// followerProcess is an agent or a probe, which gives the verdicts of sdk/testdata/README.md.
type followerProcess struct {
	*process
	verdict func(token string) string
}

type startFollower func(n *node, maxStaleness time.Duration) followerProcess

func agentFollower(n *node, maxStaleness time.Duration) followerProcess {
	agent := n.startAgent("--max-staleness", maxStaleness.String())
	verdicts := map[int]string{200: "ok", 401: "revoked", 503: "stale"}
	return followerProcess{agent.process, func(token string) string { return verdicts[agent.auth(token, "").status] }}
}

func probeFollower(command func() *exec.Cmd) startFollower {
	return func(n *node, maxStaleness time.Duration) followerProcess {
		p, running := n.startProbe(command(), maxStaleness)
		return followerProcess{running, func(token string) string {
			_, verdict := p.ask("verify", token)
			return verdict
		}}
	}
}

func (f followerProcess) comesToSay(want, token string) {
	f.t.Helper()
	Eventually(f.t, "the follower says "+want, func() bool { return f.verdict(token) == want })
}

// knowsWhenItIsNotReady checks what must make every kind of follower stop answering.
func knowsWhenItIsNotReady(t *testing.T, start startFollower) {
	t.Run("after a freeze", func(t *testing.T) {
		t.Parallel()
		const maxStaleness = 3 * time.Second
		n := startNode(t, noLimits)
		f, token := start(n, maxStaleness), n.token(alice)
		f.comesToSay("ok", token)
		time.Sleep(maxStaleness / 10) // for the next long poll to be sent
		f.signal(syscall.SIGSTOP)
		// That poll ends first, so a page without the deletion lies in the follower's socket.
		time.Sleep(maxStaleness / 2)
		n.del(alice, token).want(ok)
		n.signal(syscall.SIGSTOP)
		time.Sleep(maxStaleness + maxStaleness/30)
		f.signal(syscall.SIGCONT)
		for range 20 {
			Equal(t, "the verdict on a token deleted during the freeze", f.verdict(token), "stale")
			time.Sleep(25 * time.Millisecond)
		}
		n.signal(syscall.SIGCONT)
		f.comesToSay("revoked", token)
	})

	t.Run("with another issuer or audience", func(t *testing.T) {
		t.Parallel()
		n := startNode(t, noLimits)
		f, token := start(n, time.Hour), n.token(alice)
		for setting, changed := range map[string]string{
			"token.issuer":   strings.Replace(n.settings(noLimits), n.issuer, "https://other.example", 1),
			"token.audience": n.settings(noLimits, "token.audience: other"),
		} {
			f.comesToSay("ok", token)
			n.write("config.yaml", changed)
			f.comesToSay("stale", token)
			f.awaitLog(setting)
			n.configure(noLimits)
		}
		f.comesToSay("ok", token)
	})
}

func TestAgentKnowsWhenItIsNotReady(t *testing.T) {
	t.Parallel()
	knowsWhenItIsNotReady(t, agentFollower)
}

func TestStateFileDoesNotOutlastAChangeOfIssuer(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	agent, token := n.startAgent("--state-file", n.path("state")), n.token(alice)
	n.stop()
	n.issuer = "https://other.example"
	n.configure()
	n.start()
	agent.awaitReady(http.StatusServiceUnavailable)
	n.stop()
	Contains(t, agent.do(http.MethodGet, agent.internal+"/readyz", "").body, "token.issuer", n.issuer)

	agent.kill()
	agent.process = launch(t, agent.again())
	agent.awaitLog("the state file is ignored")
	agent.awaitLog("cannot follow AMS")
	agent.awaitReady(http.StatusServiceUnavailable)
	Equal(t, "forward auth", agent.auth(token, "").status, http.StatusServiceUnavailable)
}

// A released agent goes on with the old issuer and audience, so only an entry makes it refuse a token.
func TestRemovalsReachAReleasedAgentAfterAChangeOfIssuer(t *testing.T) {
	t.Parallel()
	eachReleaseWithout(t, checksTheFeedsIssuer, func(t *testing.T, r *release) {
		n := startNode(t, noLimits)
		agent := n.startAgentOf(r.binary(t))
		byRoute, byCommand := n.holdPlain("a token to revoke by route", alice), n.holdPlain("one to revoke by command", alice)
		byUser := n.holdPlain("a token to delete", alice)
		n.issuer = "https://other.example"
		n.reloaded("ams_reloads_total", func() { n.configure(noLimits, "token.audience: other") })
		agent.says(http.StatusOK, byRoute, byCommand, byUser)

		n.admin(http.MethodPost, "/v1/revoke", "token="+byRoute.token)
		agent.comesToSay(http.StatusUnauthorized, byRoute)
		n.ams("revoke", "--token", byCommand.token)
		n.del(alice, byUser.token).want(ok)
		agent.comesToSay(http.StatusUnauthorized, byCommand, byUser)
	})
}
