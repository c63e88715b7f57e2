package listener

import (
	"net"
	"syscall"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

type countedReads struct {
	syscall.RawConn
	count int
}

func (c *countedReads) Read(attempt func(fd uintptr) bool) error {
	c.count++
	return c.RawConn.Read(attempt)
}

func TestAClientThatNeverPausesIsNotAlwaysReadQuietly(t *testing.T) {
	client, server := connect(t, listen(t))
	socket := server.(*conn).Conn.(*quietSocket)
	quietly := &countedReads{RawConn: socket.raw}
	socket.raw = quietly
	const runs = 10
	_, err := client.Write(make([]byte, runs*(longestRun+1)))
	Must(t, err)
	for range runs * (longestRun + 1) {
		_, err := server.Read(make([]byte, 1))
		Must(t, err)
	}
	Equal(t, "quiet reads", quietly.count, runs*longestRun)
}

func TestOnlyABriefListenerIsQuiet(t *testing.T) {
	l := listen(t)
	l.Brief = false
	_, server := connect(t, l)
	_, ordinary := server.(*conn).Conn.(*net.TCPConn)
	Equal(t, "an ordinary socket", ordinary, true)
}
