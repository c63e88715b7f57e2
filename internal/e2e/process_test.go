//go:build unix

package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/verifier"
)

const (
	alice = "18888888888"
	bob   = "13900000002"
	carol = "13900000003"

	serviceSecret = "s3cret-of-a+service%41"
	noLimits      = "limits: {issue_per_minute: 0, failures_per_minute: 0}"
)

// process is a running program.
type process struct {
	t        testing.TB
	cmd      *exec.Cmd
	out, log Buffer
	exited   chan struct{}
}

var secrets = regexp.MustCompile(`s3cret-of|eyJ[\w-]{20,}\.|PRIVATE KEY|` + AppSecret + `|\bat\.\d|DATA RACE|panic|\b` + alice)

// launch starts a program. When the test ends it is killed, and its log must hold no secret,
// token or whole phone number.
func launch(t testing.TB, cmd *exec.Cmd) *process {
	t.Helper()
	p := &process{t: t, cmd: cmd, exited: make(chan struct{})}
	if cmd.Stdout = &p.out; cmd.Stderr == nil {
		cmd.Stderr = &p.log
	}
	Must(t, cmd.Start())
	go func() {
		_ = cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.kill()
		log := p.log.String()
		if at := secrets.FindStringIndex(log); at != nil {
			t.Errorf("the log has %.3000s", log[max(0, at[0]-200):])
		} else if t.Failed() {
			t.Logf("the end of a log:\n%s", log[max(0, len(log)-2000):])
		}
	})
	return p
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill()
	<-p.exited
}

func (p *process) signal(s syscall.Signal) { Must(p.t, p.cmd.Process.Signal(s)) }

func (p *process) stop() {
	p.signal(syscall.SIGTERM)
	<-p.exited
	Equal(p.t, "exit status", p.cmd.ProcessState.ExitCode(), 0)
}

func (p *process) awaitLog(text string) {
	p.t.Helper()
	Eventually(p.t, "the log says "+text, func() bool { return strings.Contains(p.log.String(), text) })
}

// node is "ams serve" in a folder of its own.
type node struct {
	*process
	api
	binary string // what its next start or command runs
	dir    string
	listen string
	issuer string
}

// newNode prepares a node with these further lines of settings. The services "doorbell" and
// "ums" have the roles verify and admin.
func newNode(t testing.TB, settings ...string) *node {
	t.Helper()
	n := &node{binary: binary, dir: t.TempDir(), listen: Address(t), process: &process{t: t}}
	n.api = api{tb: t, public: "http://" + n.listen, internal: "http://" + Address(t), client: newClient(t)}
	n.issuer = n.public
	n.configure(settings...)
	return n
}

// startNode starts a node that has stored alice, bob and carol.
func startNode(t testing.TB, settings ...string) *node {
	t.Helper()
	n := newNode(t, settings...)
	n.start()
	n.addUsers()
	return n
}

func (n *node) addUsers() {
	for _, username := range []string{alice, bob, carol} {
		n.putUser(username, `"secret_key":"`+Secret(username)+`"`)
	}
}

func (n *node) settings(lines ...string) string {
	return fmt.Sprintf("listen: %s\ninternal_listen: %s\ntoken.issuer: %s\nservices:\n"+
		"  - {name: doorbell, secret: %[4]q, roles: [verify]}\n  - {name: ums, secret: %[4]q, roles: [admin]}\n%s\n",
		n.listen, strings.TrimPrefix(n.internal, "http://"), n.issuer, serviceSecret, strings.Join(lines, "\n"))
}

func (n *node) configure(lines ...string) { n.write("config.yaml", n.settings(lines...)) }

func (n *node) path(name string) string { return filepath.Join(n.dir, name) }

func (n *node) write(name, text string) {
	Must(n.t, os.MkdirAll(filepath.Dir(n.path(name)), 0o700))
	Must(n.t, os.WriteFile(n.path(name), []byte(text), 0o600))
}

func read(t testing.TB, path string) string {
	data, err := os.ReadFile(path)
	Must(t, err)
	return string(data)
}

func (n *node) command(args ...string) *exec.Cmd {
	return exec.Command(n.binary, append(args, "--config", n.path("config.yaml"))...)
}

func (n *node) start(args ...string) {
	n.t.Helper()
	n.startWith(n.command(append([]string{"serve"}, args...)...))
}

func (n *node) startWith(cmd *exec.Cmd) {
	n.t.Helper()
	n.client.CloseIdleConnections()
	n.process = launch(n.t, cmd)
	n.awaitReady(http.StatusOK)
}

func (n *node) awaitReady(status int) {
	n.t.Helper()
	Eventually(n.t, fmt.Sprint("/readyz says ", status), func() bool {
		select {
		case <-n.exited:
			n.t.Fatal("the process has ended")
		default:
		}
		r, _ := n.try(http.MethodGet, n.internal+"/readyz", "")
		return r.status == status
	})
}

// run returns a program's output, and as the error what it wrote to standard error if it failed.
func run(cmd *exec.Cmd) (string, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = errors.Join(err, errors.New(stderr.String()))
	}
	return strings.TrimSpace(string(out)), err
}

// ams runs a command that must succeed.
func (n *node) ams(args ...string) string {
	n.t.Helper()
	out, err := run(n.command(args...))
	Must(n.t, err)
	return out
}

// amsFails runs a command that must fail and say why.
func (n *node) amsFails(why string, args ...string) {
	n.t.Helper()
	_, err := run(n.command(args...))
	Fails(n.t, err, why)
}

func (n *node) metric(name string) float64 {
	n.t.Helper()
	_, rest, _ := strings.Cut(n.do(http.MethodGet, n.internal+"/metrics", "").body, "\n"+name+" ")
	text, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(text, 64)
	Must(n.t, err)
	return value
}

// reloaded makes a change, and waits for a reload that is counted in the metric.
func (n *node) reloaded(metric string, change func()) {
	n.t.Helper()
	before := n.metric(metric)
	change()
	Eventually(n.t, metric+" rises", func() bool { return n.metric(metric) > before })
}

func (n *node) verifierConfig() verifier.Config {
	return verifier.Config{Issuer: n.issuer, Audience: "ams", Logger: slog.New(slog.DiscardHandler)}
}

// ready takes the results of a verifier's constructor.
func (n *node) ready(v *verifier.Verifier, err error) *verifier.Verifier {
	n.t.Helper()
	Must(n.t, err)
	n.t.Cleanup(v.Close)
	ctx, cancel := context.WithTimeout(n.t.Context(), Patience)
	defer cancel()
	Must(n.t, v.WaitReady(ctx))
	return v
}

func (n *node) follower() *verifier.Verifier {
	return n.ready(verifier.Follow(n.internal, "doorbell", serviceSecret, n.verifierConfig()))
}

// awaitVerdict waits until a verifier says want of a token.
func awaitVerdict(t testing.TB, v *verifier.Verifier, token string, want error) {
	t.Helper()
	Eventually(t, fmt.Sprint("the verifier says ", want), func() bool {
		_, err := v.Verify(t.Context(), token, verifier.Need{})
		return errors.Is(err, want)
	})
}

// startAgent returns an agent that follows the node. Only its internal routes work.
func (n *node) startAgent(args ...string) *node { return n.startAgentOf(binary, args...) }

// startAgentOf is startAgent with another binary.
func (n *node) startAgentOf(program string, args ...string) *node {
	agent := newNode(n.t)
	cmd := exec.Command(program, append([]string{
		"agent", "--upstream", n.internal, "--listen", strings.TrimPrefix(agent.internal, "http://"), "--issuer", n.issuer, "--audience", "ams",
	}, args...)...)
	cmd.Env = append(os.Environ(), "AMS_SERVICE_NAME=doorbell", "AMS_SERVICE_SECRET="+serviceSecret)
	agent.startWith(cmd)
	return agent
}

func milliseconds(t time.Time) string { return strconv.FormatInt(t.UnixMilli(), 10) }
