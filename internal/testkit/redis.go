package testkit

import (
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"
)

// RedisServer is a real redis-server or redis-sentinel, which keeps nothing unless told to.
type RedisServer struct {
	Address string
	// Client has no password and no TLS.
	Client *redis.Client

	t    testing.TB
	args []string
	cmd  *exec.Cmd
}

// StartRedis starts a server with further lines of settings, in which PORT is its port.
func StartRedis(t testing.TB, settings ...string) *RedisServer {
	t.Helper()
	return startRedis(t, "redis-server", append([]string{`save ""`, "repl-diskless-sync-delay 0"}, settings...))
}

// StartSentinel starts a Sentinel that watches a master under the name "ams", with a quorum of one.
func StartSentinel(t testing.TB, master *RedisServer, settings ...string) *RedisServer {
	t.Helper()
	return startRedis(t, "redis-sentinel", append([]string{
		"sentinel monitor ams " + master.HostPort() + " 1",
		"sentinel down-after-milliseconds ams 1500", "sentinel failover-timeout ams 3000",
	}, settings...))
}

func startRedis(t testing.TB, program string, settings []string) *RedisServer {
	t.Helper()
	path, dir := Program(t, program), t.TempDir()
	r := &RedisServer{Address: Address(t), t: t, args: []string{path, filepath.Join(dir, "redis.conf")}}
	_, port, _ := net.SplitHostPort(r.Address)
	text := "bind 127.0.0.1\nport PORT\ndir " + dir + "\n" + strings.Join(settings, "\n") + "\n"
	Must(t, os.WriteFile(r.args[1], []byte(strings.ReplaceAll(text, "PORT", port)), 0o600))
	r.Client = redis.NewClient(&redis.Options{Addr: r.Address, Protocol: 2})
	t.Cleanup(func() {
		r.Kill()
		_ = r.Client.Close()
	})
	r.Start()
	return r
}

// URL is the server's redis.url.
func (r *RedisServer) URL() string { return "redis://" + r.Address }

// HostPort is the address as Redis's own settings write it.
func (r *RedisServer) HostPort() string { return strings.Replace(r.Address, ":", " ", 1) }

// Start starts the server again.
func (r *RedisServer) Start() {
	r.t.Helper()
	r.cmd = exec.Command(r.args[0], r.args[1:]...)
	Must(r.t, r.cmd.Start())
	Eventually(r.t, "Redis listens", func() bool {
		conn, err := net.Dial("tcp", r.Address)
		return err == nil && conn.Close() == nil
	})
}

// Kill ends the server without letting it save.
func (r *RedisServer) Kill() {
	_ = r.cmd.Process.Kill()
	_ = r.cmd.Wait()
}

// Link is a TCP relay that can be cut.
type Link struct {
	Address string

	mu    sync.Mutex
	cut   bool
	conns []net.Conn
}

// StartLink relays to a loopback address.
func StartLink(t testing.TB, target string) *Link {
	t.Helper()
	l := &Link{Address: Address(t)}
	listener, err := net.Listen("tcp", l.Address)
	Must(t, err)
	t.Cleanup(func() {
		_ = listener.Close()
		l.Cut(true)
	})
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			l.relay(near, target)
		}
	}()
	return l
}

func (l *Link) relay(near net.Conn, target string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.conns = append(l.conns, near); l.cut {
		return // silence, as from a lost route
	}
	far, err := net.Dial("tcp", target)
	if err != nil {
		_ = near.Close()
		return
	}
	l.conns = append(l.conns, far)
	for _, pair := range [][2]net.Conn{{near, far}, {far, near}} {
		go func() {
			_, _ = io.Copy(pair[0], pair[1])
			_ = pair[0].Close()
		}()
	}
}

// Cut drops all connections, and sets whether new ones go unanswered.
func (l *Link) Cut(cut bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, conn := range l.conns {
		_ = conn.Close()
	}
	l.cut, l.conns = cut, nil
}
