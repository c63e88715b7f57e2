//go:build unix

package e2e

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/verifier"
)

const probeStaleness = 8 * time.Second

// probe is a verifier behind the lines that sdk/testdata/README.md describes.
type probe struct {
	t     testing.TB
	in    io.Writer
	out   *Buffer
	lines int
}

func (p *probe) await(id string) (verdict string) {
	p.t.Helper()
	line := regexp.MustCompile(`(?m)^` + id + ` (\w+)\r?\n`)
	Eventually(p.t, "the probe's line "+id, func() bool { return line.MatchString(p.out.String()) })
	return line.FindStringSubmatch(p.out.String())[1]
}

func (p *probe) ask(command string, args ...string) (id, verdict string) {
	p.t.Helper()
	p.lines++
	id = fmt.Sprint("line", p.lines)
	_, err := fmt.Fprintln(p.in, command, id, strings.Join(args, " "))
	Must(p.t, err)
	return id, p.await(id)
}

func (p *probe) comesToSay(want string, args ...string) {
	p.t.Helper()
	Eventually(p.t, "the probe says "+want, func() bool {
		_, verdict := p.ask("verify", args...)
		return verdict == want
	})
}

// watch returns a check that the token has lived until a change, and ends through it.
func (p *probe) watch(args ...string) (ends func(want string, change func())) {
	p.t.Helper()
	p.comesToSay("ok", args...)
	id, verdict := p.ask("watch", args...)
	Equal(p.t, "watching", verdict, "ok")
	return func(want string, change func()) {
		p.t.Helper()
		Equal(p.t, "ended before "+want, strings.Contains(p.out.String(), id+"-ended"), false)
		change()
		Equal(p.t, "the cause", p.await(id+"-ended"), want)
	}
}

// followsARealNode takes the probe that a command starts through all that can happen to a node.
func followsARealNode(t *testing.T, cmd *exec.Cmd) {
	n := startNode(t, noLimits, "token.separate_shared: true")
	p, _ := n.startProbe(cmd, probeStaleness)
	p.follow(n)
}

func (n *node) startProbe(cmd *exec.Cmd, maxStaleness time.Duration) (*probe, *process) {
	if cmd.Env == nil {
		cmd.Env = os.Environ()
	}
	cmd.Env = append(cmd.Env, "AMS_URL="+n.internal, "AMS_SERVICE_NAME=doorbell", "AMS_SERVICE_SECRET="+serviceSecret,
		"AMS_ISSUER="+n.issuer, fmt.Sprint("AMS_MAX_STALENESS=", maxStaleness.Seconds()))
	in, err := cmd.StdinPipe()
	Must(n.t, err)
	running := launch(n.t, cmd)
	return &probe{t: n.t, in: in, out: &running.out}, running
}

func (p *probe) follow(n *node) {
	n.set(alice, "lock", grant(bob, "write")).want(ok)
	deleted, kept, guests := n.token(alice), n.token(alice), n.addShared(bob, "write", alice, "lock").want(ok).Body.Token
	deletion, revoking, removal, withdrawal := p.watch(deleted), p.watch(n.token(carol)), p.watch(guests, "lock"), p.watch(kept)
	p.comesToSay("forbidden", guests)
	deletion("revoked", func() { n.del(alice, deleted).want(ok) })
	revoking("revoked", func() { n.admin(http.MethodPost, "/v1/users/"+carol+"/revoke", "") })
	removal("revoked", func() { n.set(alice, "lock").want(ok) })
	p.comesToSay("revoked", deleted)

	n.set(alice, "lock", grant(bob, "write", `"expire_time":"`+milliseconds(time.Now().Add(4*time.Second))+`"`)).want(ok)
	p.watch(n.addShared(bob, "write", alice, "lock").want(ok).Body.Token, "lock")("expired", func() {})
	withdrawal("unknown_key", func() { n.rotate("--revoke-current") })
	beforeRotation := n.token(alice)
	afterRestart := p.watch(beforeRotation)
	n.rotate("--lead", "0s", "--alg", "EdDSA")
	last := n.token(alice)
	outage := p.watch(last)

	n.stop()
	n.start()
	afterRestart("revoked", func() { n.del(alice, beforeRotation).want(ok) })
	outage("stale", n.kill)
	p.comesToSay("stale", last)
	n.start()
	p.watch(last)("revoked", func() {
		n.kill()
		Must(p.t, os.RemoveAll(n.path("data")))
		n.start()
	})
}

func verdictOf(err error) string {
	for verdict, kind := range map[string]error{
		"ok": nil, "unknown_key": verifier.ErrUnknownKey, "expired": verifier.ErrExpired, "revoked": verifier.ErrRevoked,
		"forbidden": verifier.ErrForbidden, "stale": verifier.ErrStale,
	} {
		if errors.Is(err, kind) {
			return verdict
		}
	}
	return "invalid"
}

func TestGoVerifierFollowsARealNode(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits, "token.separate_shared: true")
	config := n.verifierConfig()
	config.MaxStaleness = probeStaleness
	v := n.ready(verifier.Follow(n.internal, "doorbell", serviceSecret, config))
	lines, in := io.Pipe()
	defer in.Close()
	p := &probe{t: t, in: in, out: new(Buffer)}
	go func() {
		for scanner := bufio.NewScanner(lines); scanner.Scan(); {
			words := append(strings.Fields(scanner.Text()), "")
			_, alive, stop, err := v.Watch(t.Context(), words[2], verifier.Need{Resource: words[3]})
			if fmt.Fprintln(p.out, words[1], verdictOf(err)); words[0] == "verify" {
				stop()
			} else {
				context.AfterFunc(alive, func() { fmt.Fprintln(p.out, words[1]+"-ended", verdictOf(context.Cause(alive))) })
			}
		}
	}()
	p.follow(n)
}
