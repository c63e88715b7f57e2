//go:build unix

package e2e

import (
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestArchitecturePageIsTheLayout(t *testing.T) {
	t.Parallel()
	const internal = "github.com/wonlycloud/ams/internal/"
	_, table, _ := strings.Cut(read(t, root+"/docs/architecture.md"), "## Inside")
	rows := regexp.MustCompile("(?m)^\\| `(\\w+)` .*").FindAllStringSubmatch(table, -1)
	rowOf := func(pkg string) int {
		folder, _, _ := strings.Cut(strings.TrimPrefix(pkg, internal), "/")
		return slices.IndexFunc(rows, func(row []string) bool { return row[1] == folder })
	}
	packages, err := run(exec.Command("go", "list", "-C", root, "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./internal/..."))
	Must(t, err)
	for line := range strings.Lines(packages) {
		names := strings.Fields(line)
		row := rowOf(names[0])
		if row < 0 || !strings.Contains(rows[row][0], "`"+path.Base(names[0])+"`") {
			t.Errorf("the page does not name %s", names[0])
		}
		for _, imported := range names[1:] {
			if strings.HasPrefix(imported, internal) && rowOf(imported) < row {
				t.Errorf("%s imports %s, which stands above it", names[0], imported)
			}
		}
	}
}
