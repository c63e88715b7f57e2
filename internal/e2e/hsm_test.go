//go:build unix

package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

const softHSM = "/usr/lib/softhsm/libsofthsm2.so"

// keyHolder is an ssh-agent, and a SoftHSM token that it can reach.
type keyHolder struct {
	*process
	n      *node
	socket string
	module string
}

func shortSocket(t testing.TB) string {
	dir, err := os.MkdirTemp("", "agent")
	Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "sock")
}

func (n *node) newKeyHolder() *keyHolder {
	module, err := filepath.EvalSymlinks(softHSM)
	if err != nil {
		Missing(n.t, "softhsm2")
	}
	n.write("tokens/.keep", "")
	n.write("softhsm2.conf", "directories.tokendir = "+n.path("tokens")+"\n")
	n.write("pin", "#!/bin/sh\necho 1234\n")
	Must(n.t, os.Chmod(n.path("pin"), 0o700))
	h := &keyHolder{n: n, socket: shortSocket(n.t), module: module}
	h.run("softhsm2-util", "--init-token", "--free", "--label", "ams", "--pin", "1234", "--so-pin", "5678")
	return h
}

func (h *keyHolder) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(Program(h.n.t, program), args...)
	cmd.Dir, cmd.Env = h.n.dir, append(os.Environ(), "SOFTHSM2_CONF="+h.n.path("softhsm2.conf"), "SSH_AUTH_SOCK="+h.socket,
		"SSH_ASKPASS="+h.n.path("pin"), "SSH_ASKPASS_REQUIRE=force")
	return cmd
}

func (h *keyHolder) run(program string, args ...string) string {
	h.n.t.Helper()
	out, err := run(h.command(program, args...))
	Must(h.n.t, err)
	return out
}

func (h *keyHolder) start() {
	_ = os.Remove(h.socket)
	h.process = launch(h.n.t, h.command("ssh-agent", "-D", "-a", h.socket, "-P", h.module))
	Eventually(h.n.t, "the agent listens", func() bool { return strings.Contains(h.out.String(), "SSH_AUTH_SOCK") })
}

// makeKey makes a key that exists only in the token, and returns its public half.
func (h *keyHolder) makeKey(algorithm, label, id string) string {
	h.n.ams("keys", "generate", h.n.path("private.pem"), "--alg", algorithm)
	h.run("softhsm2-util", "--import", "private.pem", "--token", "ams", "--label", label, "--id", id, "--pin", "1234")
	public := h.run("openssl", "pkey", "-in", "private.pem", "-pubout")
	Must(h.n.t, os.Remove(h.n.path("private.pem")))
	return public + "\n"
}

// holdInToken makes a key in the token, writes hsm.pub.pem, and starts the agent.
func (h *keyHolder) holdInToken(algorithm string) {
	h.n.write("hsm.pub.pem", h.makeKey(algorithm, "key", "01"))
	h.start()
	h.run("ssh-add", "-s", h.module)
}

func TestKeyInAnHSM(t *testing.T) {
	t.Parallel()
	for _, algorithm := range []string{"ES256", "RS256"} {
		n := newNode(t)
		h := n.newKeyHolder()
		h.holdInToken(algorithm)
		n.configure(noLimits, "keys: [{file: hsm.pub.pem, agent: "+h.socket+"}]")
		n.start()
		n.addUsers()
		Together(40, func(int) {
			if a := n.query(alice, n.add(alice, "read").Body.Token); !a.is(ok) {
				t.Error(a.raw)
			}
		})
		token := n.token(alice)
		Contains(t, headerOf(token), algorithm)
		n.amsFails("held by an agent", "keys", "rotate")
		if algorithm == "RS256" {
			continue
		}
		for _, fault := range []func(){func() { h.signal(syscall.SIGSTOP) }, h.kill, h.start} {
			fault()
			Together(10, func(int) {
				if a := n.add(alice, "read"); !a.is(unavailable) {
					t.Error(a.raw)
				}
			})
			n.query(alice, token).want(ok)
			n.awaitReady(http.StatusOK)
		}
		Equal(t, "failures", n.metric("ams_sign_failures_total"), 30)
		h.run("ssh-add", "-s", h.module)
		n.token(alice)
		h.kill()
		h.start()
		h.run("ssh-add", "-s", h.module)
		n.token(alice) // although the connections that it kept are dead
	}
}

func TestEdDSAKeyInAnAgentTakesItsTurn(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	h := &keyHolder{n: n, socket: shortSocket(t), module: "none"}
	h.start()
	h.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", "ed")
	h.run("ssh-add", "ed")
	// An Ed25519 key's PKIX form is a fixed prefix, and then the 32 bytes that OpenSSH's form ends with.
	h.run("sh", "-c", `{ echo '-----BEGIN PUBLIC KEY-----'; { echo MCowBQYDK2VwAyEA | base64 -d; cut -d' ' -f2 ed.pub | base64 -d | tail -c 32; } | base64; echo '-----END PUBLIC KEY-----'; } > ed.pem`)
	before := n.token(alice)
	n.configure(noLimits, "keys: [{file: keys/default.pem}, {file: ed.pem, agent: "+h.socket+", sign_from: 2020-01-01T00:00:00Z}]")
	Eventually(t, "the agent signs", func() bool { return strings.Contains(headerOf(n.token(alice)), "EdDSA") })
	n.query(alice, n.token(alice)).want(ok)
	n.query(alice, before).want(ok)
	n.configure("keys: [{file: keys/default.pem, agent: " + h.socket + "}]")
	n.amsFails("must hold the public half alone", "config", "check")
}

// faultyAgent signs with its own key, whichever it is asked for.
type faultyAgent struct {
	agent.Agent
	signer ssh.Signer
}

func (a faultyAgent) Sign(_ ssh.PublicKey, data []byte) (*ssh.Signature, error) {
	return a.signer.Sign(rand.Reader, data)
}

func TestSignatureOfAnotherKeyIsNotHandedOut(t *testing.T) {
	t.Parallel()
	n, socket := startNode(t), shortSocket(t)
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(t, err)
	signer, err := ssh.NewSignerFromKey(private)
	Must(t, err)
	listener, err := net.Listen("unix", socket)
	Must(t, err)
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() { _ = agent.ServeAgent(faultyAgent{agent.NewKeyring(), signer}, conn) }()
		}
	}()
	n.write("public.pem", n.ams("keys", "export"))
	n.reloaded("ams_reloads_total", func() { n.configure("keys: [{file: public.pem, agent: " + socket + "}]") })
	n.add(alice, "read").want(unavailable)
	n.awaitLog("the signature does not match")
}
