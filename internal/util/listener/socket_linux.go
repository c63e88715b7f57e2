package listener

import (
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// quietSocket reads and writes without announcing a system call to the Go runtime, which is safe
// because these never block. On a node that is not busy, each announcement would wake the runtime's
// monitor thread, and that then polls every 20 µs: an eighth of the cost of a TLS connection.
//
// The monitor is also what rescues other requests from a goroutine that runs for long. So a socket
// is quiet only for its first request, and only where no request takes long.
type quietSocket struct {
	*net.TCPConn
	raw  syscall.RawConn
	kept *atomic.Bool
}

func quiet(socket net.Conn, kept *atomic.Bool) net.Conn {
	if tcp, ok := socket.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			return &quietSocket{tcp, raw, kept}
		}
	}
	return socket
}

// transfer reads or writes some of p, and waits for that no longer than the socket's deadline.
func transfer(op string, whenReady func(func(fd uintptr) bool) error, trap, flags uintptr, p []byte) (int, error) {
	var moved uintptr
	var errno syscall.Errno
	err := whenReady(func(fd uintptr) bool {
		for errno = syscall.EINTR; errno == syscall.EINTR; {
			moved, _, errno = syscall.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), flags, 0, 0)
		}
		return errno != syscall.EAGAIN
	})
	if err != nil {
		return 0, err
	}
	if errno != 0 {
		return 0, &net.OpError{Op: op, Net: "tcp", Err: os.NewSyscallError(op, errno)}
	}
	return int(moved), nil
}

func (s *quietSocket) Read(p []byte) (int, error) {
	if len(p) == 0 || s.kept.Load() {
		return s.TCPConn.Read(p)
	}
	n, err := transfer("read", s.raw.Read, unix.SYS_RECVFROM, 0, p)
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

func (s *quietSocket) Write(p []byte) (int, error) {
	if len(p) == 0 || s.kept.Load() {
		return s.TCPConn.Write(p)
	}
	n, err := transfer("write", s.raw.Write, unix.SYS_SENDTO, unix.MSG_NOSIGNAL, p)
	if n == len(p) || err != nil {
		return n, err
	}
	rest, err := s.TCPConn.Write(p[n:])
	return n + rest, err
}
