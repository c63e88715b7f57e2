package e2e

import (
	"debug/elf"
	"encoding/json"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// image is the Dockerfile's last stage as a folder, in which commands run as their root.
type image struct {
	root, workdir   string
	user            int
	env             []string
	entrypoint, cmd []string
}

func buildImage(t *testing.T) *image {
	program, err := elf.Open(binary)
	Must(t, err)
	defer program.Close()
	if program.Section(".interp") != nil {
		t.Skip("the binary with the race detector needs a C library, which the image lacks")
	}
	im := &image{root: t.TempDir()}
	Must(t, os.Chmod(im.root, 0o755))
	_, stage, _ := strings.Cut(read(t, root+"/Dockerfile"), "FROM scratch\n")
	for line := range strings.Lines(stage) {
		switch instruction, rest, _ := strings.Cut(strings.TrimSpace(line), " "); instruction {
		case "COPY":
			im.copy(t, strings.Fields(rest))
		case "USER":
			im.user = userID(t, rest)
		case "WORKDIR":
			im.workdir = rest
		case "ENV":
			im.env = append(im.env, strings.Fields(rest)...)
		case "ENTRYPOINT":
			Must(t, json.Unmarshal([]byte(rest), &im.entrypoint))
		case "CMD":
			Must(t, json.Unmarshal([]byte(rest), &im.cmd))
		case "", "#", "VOLUME", "EXPOSE":
		default:
			t.Fatalf("the test cannot replay %s", instruction)
		}
	}
	if err := im.command("version").Run(); os.IsPermission(err) {
		Missing(t, "the right to change the root folder")
	}
	return im
}

func userID(t *testing.T, userAndGroup string) int {
	user, _, _ := strings.Cut(userAndGroup, ":")
	id, err := strconv.Atoi(user)
	Must(t, err)
	return id
}

func (im *image) copy(t *testing.T, words []string) {
	from, to := words[len(words)-2], filepath.Join(im.root, words[len(words)-1])
	Must(t, os.MkdirAll(filepath.Dir(to), 0o755))
	switch {
	case from == "/ams":
		Must(t, os.Link(binary, to))
	case from == "/empty" || strings.HasSuffix(from, "/ca-certificates.crt"):
		Must(t, os.MkdirAll(to, 0o755))
	default:
		Must(t, os.WriteFile(to, []byte(read(t, filepath.Join(root, from))), 0o644))
	}
	for _, word := range words {
		if owner, ok := strings.CutPrefix(word, "--chown="); ok && os.Getuid() == 0 {
			Must(t, os.Chown(to, userID(t, owner), userID(t, owner)))
		}
	}
}

func (im *image) command(args ...string) *exec.Cmd {
	as := &syscall.SysProcAttr{Chroot: im.root, Credential: &syscall.Credential{Uid: uint32(im.user), Gid: uint32(im.user)}}
	if os.Getuid() != 0 {
		as = &syscall.SysProcAttr{
			Chroot: im.root, Cloneflags: syscall.CLONE_NEWUSER,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}, GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		}
	}
	return &exec.Cmd{Path: im.entrypoint[0], Args: append(im.entrypoint, args...), Dir: im.workdir, Env: append([]string{}, im.env...), SysProcAttr: as}
}

func (im *image) settingsFile() string { return filepath.Join(im.root, im.workdir, "config.yaml") }

// fromOutside returns an address at which a listener on 127.0.0.1 alone is not reached.
func fromOutside(address string) string { return strings.Replace(address, "127.0.0.1", "127.0.0.2", 1) }

func TestBareImageIsReachableAndTakesALongDataDir(t *testing.T) {
	t.Parallel()
	im, n := buildImage(t), newNode(t)
	_, port, _ := net.SplitHostPort(n.listen)
	Must(t, os.WriteFile(im.settingsFile(), []byte(strings.ReplaceAll(read(t, im.settingsFile()), "10200", port)), 0o644))
	im.env = append(im.env, "AMS_INTERNAL_LISTEN="+strings.TrimPrefix(n.internal, "http://"), "AMS_DATA_DIR="+strings.Repeat("long", 30))
	n.startWith(im.command(im.cmd...))
	n.awaitLog("takes plain HTTP from the network")
	secret, err := run(im.command("users", "add", bob))
	Must(t, err)
	n.public = fromOutside(n.public)
	n.post(envelope("TOKEN_ADD", bob, secret, `"attitude":"read"`)).want(ok)
}

func TestImageLeavesMountedSettingsTheirMeaning(t *testing.T) {
	t.Parallel()
	im, n := buildImage(t), newNode(t)
	Must(t, os.WriteFile(im.settingsFile(), []byte("listen: 0.0.0.0:10200\n"), 0o644))
	_, err := run(im.command("config", "check"))
	Fails(t, err, "there is no TLS")

	Must(t, os.WriteFile(im.settingsFile(), []byte(n.settings()), 0o644))
	n.startWith(im.command(im.cmd...))
	_, err = n.try(http.MethodGet, fromOutside(n.public)+"/healthz", "")
	Fails(t, err, "refused")
}

func TestImageAsAPodWritesOnlyToItsVolume(t *testing.T) {
	t.Parallel()
	im, k := buildImage(t), newNamespace(t)
	Equal(t, "the pod's user", k.pod().Security.User, im.user)
	Equal(t, "the pod's fsGroup", k.pod().Security.FSGroup, im.user)
	for _, writable := range []string{"tmp", "var/lib/ams-node"} {
		Must(t, os.Remove(filepath.Join(im.root, writable)))
	}
	n := k.newPod(im.root, "")
	im.workdir = k.container().WorkingDir
	k.start(n, im.command(k.container().Args...))
	secret, err := run(im.command("users", "add", bob))
	Must(t, err)
	n.post(envelope("TOKEN_ADD", bob, secret, `"attitude":"read"`)).want(ok)
	Equal(t, "ams_removals_not_kept", n.metric("ams_removals_not_kept"), 0)
}
