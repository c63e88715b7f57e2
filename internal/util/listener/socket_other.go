//go:build !linux

package listener

import "net"

func quiet(socket net.Conn) net.Conn { return socket }
