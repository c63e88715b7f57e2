//go:build unix

package e2e

import (
	"crypto/rand"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// The archive's text comes from the last commit, and not from the working copy.
func TestReleaseArchive(t *testing.T) {
	t.Parallel()
	if _, err := run(exec.Command(Program(t, "git"), "-C", root, "rev-parse", "HEAD")); err != nil {
		Missing(t, "the git history")
	}
	version, n := "test-"+rand.Text(), newNode(t)
	out, name := filepath.Join(root, "dist", version), "ams_"+version+"_"+runtime.GOOS+"_"+runtime.GOARCH
	defer os.RemoveAll(out)
	_, err := run(exec.Command(Program(t, "bash"), root+"/scripts/release.sh", version, runtime.GOOS+"/"+runtime.GOARCH))
	Must(t, err)
	_, err = run(exec.Command(Program(t, "tar"), "-xzf", filepath.Join(out, name+".tar.gz"), "-C", n.dir))
	Must(t, err)
	dir := n.path(name)

	links, link := 0, regexp.MustCompile(`\]\(([^):#]+)(#[^)]*)?\)`)
	Must(t, filepath.WalkDir(dir, func(page string, _ fs.DirEntry, err error) error {
		if err == nil && filepath.Ext(page) == ".md" {
			for _, match := range link.FindAllStringSubmatch(read(t, page), -1) {
				links++
				if _, err := os.Stat(filepath.Join(filepath.Dir(page), match[1])); err != nil {
					t.Errorf("%s has a dead link to %s", strings.TrimPrefix(page, dir), match[1])
				}
			}
		}
		return err
	}))
	Equal(t, "links were found", links > 50, true)

	readme := read(t, filepath.Join(dir, "README.md"))
	Equal(t, "a Go command in the README", regexp.MustCompile(`\bgo (run|install|test|build)`).FindString(readme), "")
	commands := regexp.MustCompile(`(?m)^\./ams [^#\n]*`).FindAllString(readme, -1)
	Equal(t, "commands in the README", len(commands), 4)
	env := append(os.Environ(), "AMS_LISTEN="+n.listen, "AMS_INTERNAL_LISTEN="+strings.TrimPrefix(n.internal, "http://"), "AMS_YS7_BASE_URL=http://127.0.0.1:1")
	for _, line := range commands {
		words := strings.Fields(line)
		cmd := exec.Command(words[0], words[1:]...)
		if cmd.Dir, cmd.Env = dir, env; words[1] == "serve" {
			n.startWith(cmd)
			n.stop()
		} else {
			_, err := run(cmd)
			Must(t, err)
		}
	}
}
