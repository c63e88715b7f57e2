//go:build !linux

package listener

import (
	"net"
	"sync/atomic"
)

func quiet(socket net.Conn, _ *atomic.Bool) net.Conn { return socket }
