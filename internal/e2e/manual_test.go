//go:build unix

package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// captures returns the first group of every match.
func captures(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

// productSource is all Go code but the tests, with strings that are continued on the next line joined.
func productSource(t *testing.T) string {
	var source strings.Builder
	for _, dir := range []string{"handlers", "internal", "jwtutil", "revocation", "vendor_ys7", "verifier"} {
		Must(t, filepath.WalkDir(filepath.Join(root, dir), func(path string, _ fs.DirEntry, err error) error {
			if err == nil && strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
				source.WriteString(read(t, path))
			}
			return err
		}))
	}
	return regexp.MustCompile(`"\s*\+\s*"`).ReplaceAllString(source.String(), "")
}

func TestManualExplainsEveryRefusal(t *testing.T) {
	t.Parallel()
	page, source := read(t, root+"/docs/refused.md"), productSource(t)
	for _, names := range [][]string{
		captures(`"(RET[A-Z]{3}_\w+_STRING)"`, source),
		captures(`alert: (\w+)`, read(t, root+"/deploy/alerts.yaml")),
	} {
		Equal(t, "names were found", len(names) > 10, true)
		for _, name := range names {
			if !strings.Contains(page, "\n| `"+name+"` |") {
				t.Errorf("docs/refused.md has no row for %s", name)
			}
		}
	}

	_, section, _ := strings.Cut(page, "\n## Log lines\n")
	section, _, _ = strings.Cut(section, "\n## ")
	lines := captures("`([^`]+)`", strings.Join(captures("(?m)^\\| (`[^|]+)", section), ""))
	Equal(t, "log lines were found", len(lines) > 10, true)
	for _, line := range lines {
		if !strings.Contains(source, `"`+line) && !strings.Contains(source, `" `+line) { // the latter follows a store's name
			t.Errorf("docs/refused.md quotes %q, which begins no message in the source", line)
		}
	}
}

// prose is a page without its code blocks.
func prose(t *testing.T, page string) string {
	return regexp.MustCompile("(?ms)^ *```.*?^ *```").ReplaceAllString(read(t, page), "")
}

// anchors names a page's headings as GitHub does, less the numbers that it gives to repeated ones.
func anchors(t *testing.T, page string) []string {
	names, punctuation := captures(`(?m)^#+ (.+)`, prose(t, page)), regexp.MustCompile(`[^\pL\pN_ -]`)
	for i, heading := range names {
		names[i] = strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading), ""), " ", "-")
	}
	return names
}

func TestManualLinksResolve(t *testing.T) {
	t.Parallel()
	for _, pattern := range []string{"README*.md", "docs/*.md", "sdk/*/README.md", "scripts/release-README.md"} {
		pages, err := filepath.Glob(filepath.Join(root, pattern))
		Must(t, err)
		Equal(t, pattern+" was found", len(pages) > 0, true)
		for _, page := range pages {
			dir := filepath.Dir(page)
			if filepath.Base(dir) == "scripts" { // that page is shipped at the top of the archive
				dir = root
			}
			for _, link := range captures(`\]\(([^):\s]+)\)`, prose(t, page)) {
				file, anchor, _ := strings.Cut(link, "#")
				target := filepath.Join(dir, file)
				if file == "" {
					target = page
				}
				if _, err := os.Stat(target); err != nil {
					t.Errorf("%s links to %s, which is not there", page, link)
				} else if anchor != "" && !slices.Contains(anchors(t, target), anchor) {
					t.Errorf("%s links to %s, which has no such heading", page, link)
				}
			}
		}
	}
}
