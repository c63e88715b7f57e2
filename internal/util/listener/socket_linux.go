package listener

import (
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// longestRun is how many reads in a row may find data without waiting before one is announced after
// all, since many brief requests from a client that never pauses make a long one.
const longestRun = 4

// quietSocket reads and writes without announcing a system call to the Go runtime, which is safe
// because these never block. On a node that is not busy, each announcement would wake the runtime's
// monitor thread, and that then polls every 20 µs: an eighth of the cost of a TLS connection.
//
// The monitor is also what rescues other requests from a goroutine that runs for long, so this is
// only for a listener whose requests are all brief.
type quietSocket struct {
	*net.TCPConn
	raw     syscall.RawConn
	in, out transfer
}

// transfer is one direction of a socket.
type transfer struct {
	sync.Mutex
	trap, flags uintptr
	// run counts the system calls since one had to wait.
	run int
	// attempt is the method try, which is bound once since binding allocates.
	attempt func(fd uintptr) bool

	buffer []byte
	moved  int
	errno  syscall.Errno
}

func quiet(socket net.Conn) net.Conn {
	tcp, ok := socket.(*net.TCPConn)
	if !ok {
		return socket
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return socket
	}
	s := &quietSocket{TCPConn: tcp, raw: raw}
	s.in.trap, s.in.attempt = unix.SYS_RECVFROM, s.in.try
	s.out.trap, s.out.flags, s.out.attempt = unix.SYS_SENDTO, unix.MSG_NOSIGNAL, s.out.try
	return s
}

// try returns false to wait until the socket is ready.
func (t *transfer) try(fd uintptr) bool {
	for {
		moved, _, errno := syscall.RawSyscall6(t.trap, fd, uintptr(unsafe.Pointer(&t.buffer[0])), uintptr(len(t.buffer)), t.flags, 0, 0)
		if errno == syscall.EAGAIN {
			t.run = 0
			return false
		}
		if errno != syscall.EINTR {
			t.moved, t.errno, t.run = int(moved), errno, t.run+1
			return true
		}
	}
}

// move reads or writes some of p, and waits for that no longer than the socket's deadline.
func (t *transfer) move(op string, whenReady func(func(fd uintptr) bool) error, p []byte) (int, error) {
	t.buffer = p
	err := whenReady(t.attempt)
	t.buffer = nil
	if err != nil {
		return 0, err
	}
	if t.errno != 0 {
		return 0, &net.OpError{Op: op, Net: "tcp", Err: os.NewSyscallError(op, t.errno)}
	}
	return t.moved, nil
}

func (s *quietSocket) Read(p []byte) (int, error) {
	s.in.Lock()
	defer s.in.Unlock()
	if s.in.run >= longestRun || len(p) == 0 {
		s.in.run = 0
		return s.TCPConn.Read(p)
	}
	n, err := s.in.move("read", s.raw.Read, p)
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

func (s *quietSocket) Write(p []byte) (int, error) {
	s.out.Lock()
	defer s.out.Unlock()
	if len(p) == 0 {
		return s.TCPConn.Write(p)
	}
	n, err := s.out.move("write", s.raw.Write, p)
	if n == len(p) || err != nil {
		return n, err
	}
	rest, err := s.TCPConn.Write(p[n:])
	return n + rest, err
}
