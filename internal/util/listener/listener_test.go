package listener

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func listen(t *testing.T) *Listener {
	l, err := Listen(t.Context(), "127.0.0.1:0", nil, true)
	Must(t, err)
	l.Brief = true
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func connect(t *testing.T, l *Listener) (client *net.TCPConn, server net.Conn) {
	client, err := net.DialTCP("tcp", nil, l.Addr().(*net.TCPAddr))
	Must(t, err)
	server, err = l.Accept()
	Must(t, err)
	Must(t, client.SetDeadline(time.Now().Add(Patience)))
	Must(t, server.SetDeadline(time.Now().Add(Patience)))
	t.Cleanup(func() { _, _ = client.Close(), server.Close() })
	return client, server
}

func TestMoreThanTheSocketHoldsArrivesWholeBothWays(t *testing.T) {
	client, server := connect(t, listen(t))
	sent := make([]byte, 24<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() {
		_, _ = client.Write(sent)
		_ = client.CloseWrite()
	}()
	got, err := io.ReadAll(server)
	Must(t, err)
	Equal(t, "what the server read is what was sent", bytes.Equal(got, sent), true)
	go func() {
		if n, err := server.Write(sent); n != len(sent) || err != nil {
			t.Errorf("wrote %d bytes: %v", n, err)
		}
		_ = server.Close()
	}()
	got, err = io.ReadAll(client)
	Must(t, err)
	Equal(t, "what the client read is what was sent", bytes.Equal(got, sent), true)
}

// The server tells a timeout from a broken connection by the error's type.
func TestEachWayThatATransferFails(t *testing.T) {
	l, buffer := listen(t), make([]byte, 24<<20)
	read := func(c net.Conn) error { _, err := c.Read(buffer); return err }
	write := func(c net.Conn) error { _, err := c.Write(buffer); return err }
	describe := func(err error) string {
		op, ok := errors.AsType[*net.OpError](err)
		switch {
		case !ok:
			return fmt.Sprint(err)
		case op.Timeout() && errors.Is(err, os.ErrDeadlineExceeded):
			return "timeout"
		case errors.Is(err, net.ErrClosed):
			return "closed"
		}
		return "broken"
	}
	for name, transfer := range map[string]func(net.Conn) error{"read": read, "write": write} {
		_, server := connect(t, l)
		Must(t, server.SetDeadline(time.Now().Add(20*time.Millisecond)))
		Equal(t, name+" with a silent client", describe(transfer(server)), "timeout")

		client, server := connect(t, l)
		Must(t, client.SetLinger(0))
		Must(t, client.Close())
		Equal(t, name+" after a reset", describe(transfer(server)), "broken")

		_, server = connect(t, l)
		time.AfterFunc(20*time.Millisecond, func() { _ = server.Close() })
		Equal(t, name+" during a close", describe(transfer(server)), "closed")
	}
	client, server := connect(t, l)
	n, err := server.Read(nil)
	Equal(t, "reading nothing", fmt.Sprint(n, err), "0 <nil>")
	n, err = server.Write(nil)
	Equal(t, "writing nothing", fmt.Sprint(n, err), "0 <nil>")
	Must(t, client.Close())
	Equal(t, "read at the end", describe(read(server)), "EOF")
}

func TestOnlyACrowdOnKeptConnectionsGoesInStep(t *testing.T) {
	l := listen(t)
	now, yieldTakes, yields := time.Hour, time.Millisecond, 0
	l.crowd.clock = func() time.Duration { return now }
	l.crowd.yield = func() { now, yields = now+yieldTakes, yields+1 }
	client, server := connect(t, l)
	request := func(after time.Duration) int {
		now, yields = now+after, 0
		_, err := client.Write([]byte("x"))
		Must(t, err)
		_, err = server.Read(make([]byte, 1))
		Must(t, err)
		for range 2 { // an answer in two pieces
			_, err := server.Write([]byte("x"))
			Must(t, err)
		}
		return yields
	}
	l.crowd.leave()
	Equal(t, "yields of a first request", request(0), 0)
	Equal(t, "right after another", request(time.Microsecond), 2)
	Equal(t, "alone", request(time.Millisecond), 0)
	yieldTakes = timeSlice
	Equal(t, "behind a busy goroutine", request(0), 1)
	yieldTakes = time.Millisecond
	Equal(t, "after that", request(0), 0)
	Equal(t, "alone, after the rest", request(rest), 0)
	Equal(t, "and right after", request(0), 2)
}
