package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/wonlycloud/ams/internal/rules"
)

const (
	// The socket lies in a folder that only the service's user can enter, whatever the umask
	// and the data folder's own mode. That is all the protection it has.
	socketDir  = "control"
	socketName = "sock"
	// maxSocketPath is below what any system allows.
	maxSocketPath = 100
	// openFiles is where Linux gives each open file a short path.
	openFiles = "/proc/self/fd"
)

// withSocket calls fn with a path of the socket that is short enough to bind or dial.
func withSocket(dataDir string, fn func(path string) error) error {
	dir := filepath.Join(dataDir, socketDir)
	if path := filepath.Join(dir, socketName); len(path) <= maxSocketPath {
		return fn(path)
	}
	if _, err := os.Stat(openFiles); err == nil {
		return throughOpenFolder(dir, fn)
	}
	return throughLink(dir, fn)
}

func throughOpenFolder(dir string, fn func(path string) error) error {
	folder, err := os.Open(dir)
	if err != nil {
		return &net.OpError{Op: "open", Net: "unix", Err: errors.Unwrap(err)} // as for a short path
	}
	defer folder.Close()
	return fn(fmt.Sprintf("%s/%d/%s", openFiles, folder.Fd(), socketName))
}

func throughLink(dir string, fn func(path string) error) error {
	temp, err := os.MkdirTemp("", "ams")
	if err == nil && len(temp) > maxSocketPath-10 {
		_ = os.Remove(temp)
		temp, err = os.MkdirTemp("/tmp", "ams")
	}
	if err != nil {
		return err
	}
	defer os.RemoveAll(temp)
	if err := os.Symlink(dir, filepath.Join(temp, "d")); err != nil {
		return err
	}
	return fn(filepath.Join(temp, "d", socketName))
}

// Listen serves commands until stop is called. The caller must hold the store's lock, which
// is what makes it safe to replace a socket that a crash left behind.
func Listen(ctx context.Context, dataDir string, service *rules.Service) (stop func(), err error) {
	dir := filepath.Join(dataDir, socketDir)
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("data_dir: %w", err)
	}
	if err := os.Chmod(dir, 0o700); err != nil {
		return nil, fmt.Errorf("data_dir: %w", err)
	}
	remove := func() { _ = os.Remove(filepath.Join(dir, socketName)) }
	remove()
	var listener net.Listener
	err = withSocket(dataDir, func(path string) (err error) {
		if listener, err = new(net.ListenConfig).Listen(ctx, "unix", path); err != nil {
			return err
		}
		listener.(*net.UnixListener).SetUnlinkOnClose(false) // by then the path may lead elsewhere
		return os.Chmod(path, 0o600)
	})
	if err != nil {
		return nil, fmt.Errorf("data_dir: cannot open the socket for commands: %w", err)
	}
	go func() {
		for {
			conn, err := listener.Accept()
			switch {
			case errors.Is(err, net.ErrClosed):
				return
			case err != nil:
				time.Sleep(100 * time.Millisecond) // out of file descriptors, for now
			default:
				go serve(service, conn)
			}
		}
	}()
	return func() {
		_ = listener.Close()
		remove()
	}, nil
}

// Dial connects to the service that runs on a data folder, and fails if none does.
func Dial(ctx context.Context, dataDir string) (client *Client, err error) {
	err = withSocket(dataDir, func(path string) error {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
		if err == nil {
			client = &Client{conn: conn, answers: json.NewDecoder(conn), release: conn.Close}
		}
		return err
	})
	return client, err
}
