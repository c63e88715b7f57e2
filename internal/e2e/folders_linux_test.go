package e2e

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestCheckFailsOnFoldersWhereServeDoes(t *testing.T) {
	t.Parallel()
	const store = "./ams users add 18800000001 && "
	for setup, want := range map[string]string{
		"mkdir data && chmod 500 .":     "keys: cannot make the first key",
		"mkdir -m 500 keys":             "keys: cannot make the first key",
		"ln -s gone keys":               "link to nothing",
		"mkdir keys && chmod 500 .":     "data_dir: cannot write in",
		"mkdir -m 300 data":             "data_dir: cannot write in",
		"ln -s gone data":               "link to nothing",
		"touch data":                    "not a directory",
		store + "chmod 400 data/ams.db": "ams.db: permission denied",
		store + "chmod 500 data":        "data_dir: cannot write in",
		store + "touch data/control":    "control is not a folder",
	} {
		t.Run(want, func(t *testing.T) {
			dir, err := os.MkdirTemp("", "ams") // t.TempDir is closed to other users
			Must(t, err)
			defer os.RemoveAll(dir)
			var user syscall.SysProcAttr
			if os.Getuid() == 0 { // no mode stops root
				const nobody = 65534
				user.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
				Must(t, os.Chown(dir, nobody, nobody))
			}
			Must(t, exec.Command(Program(t, "cp"), binary, filepath.Join(dir, "ams")).Run())
			run := func(script string) (string, error) {
				ctx, cancel := context.WithTimeout(context.Background(), Patience)
				defer cancel()
				cmd := exec.CommandContext(ctx, "sh", "-c", script)
				cmd.Dir, cmd.SysProcAttr, cmd.Env = dir, &user, append(os.Environ(), "TMPDIR="+filepath.Join(dir, "gone"))
				out, err := cmd.CombinedOutput()
				return string(out), err
			}
			defer func() { _, _ = run("chmod -R u+rwX .") }()
			out, err := run(`printf 'listen: 127.0.0.1:0\ninternal_listen: 127.0.0.1:0\n' >config.yaml && ./ams config check >/dev/null && ls -A`)
			Must(t, err)
			Equal(t, "the folder after a check", out, "ams\nconfig.yaml\n")
			_, err = run(setup)
			Must(t, err)

			out, err = run("./ams config check")
			Fails(t, err, "exit status 1")
			Contains(t, out, want)
			_, err = run("exec ./ams serve")
			Fails(t, err, "exit status 1")
		})
	}
}

func TestLongDataDirNeedsNoTemporaryFolder(t *testing.T) {
	t.Parallel()
	n := newNode(t, "data_dir: "+strings.Repeat("d", 120))
	command := func(args ...string) *exec.Cmd {
		cmd := n.command(args...)
		cmd.Env = append(os.Environ(), "TMPDIR="+n.path("gone"))
		return cmd
	}
	_, err := run(command("config", "check"))
	Must(t, err)
	n.startWith(command("serve"))
	n.addUsers()
	out, err := run(command("users", "list"))
	Must(t, err)
	Contains(t, out, bob)
}

func TestMessagesSpellOutControlCharacters(t *testing.T) {
	t.Parallel()
	out, err := exec.Command(binary, "version", "--a\x1b[2J\u202e").CombinedOutput()
	Fails(t, err, "exit status 1")
	Contains(t, string(out), `--a\x1b[2J\u202e`)
}
