package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxLeaves and maxPath end the expansion of aliases that refer to each other.
const (
	maxLeaves = 10_000
	maxPath   = 200
)

// leaf is one value of the file, under a path such as keys[0].file. It keeps the text as
// written: YAML's own typing would turn the secret 0123 into 83.
type leaf struct {
	path, text string
	line       int
	// empty is a null, [] or {}, which leaves the default.
	empty bool
}

type flattener struct {
	leaves   []leaf
	seen     map[string]int
	problems []error
}

func flatten(text string) ([]leaf, error) {
	decoder := yaml.NewDecoder(strings.NewReader(text))
	f := flattener{seen: map[string]int{}}
	for {
		var doc yaml.Node
		err := decoder.Decode(&doc)
		if errors.Is(err, io.EOF) {
			return f.leaves, errors.Join(f.problems...)
		}
		if err != nil {
			return nil, syntaxError(err, text)
		}
		switch root := doc.Content[0]; {
		case root.Tag == "!!null":
		case len(f.leaves) > 0:
			return nil, fmt.Errorf("line %d: a second YAML document starts here; remove its ---", doc.Line)
		case root.Kind != yaml.MappingNode:
			return nil, fmt.Errorf(`line %d: expected settings of the form "name: value"%s`, root.Line, hint(text))
		case len(root.Content) > 0:
			f.walk("", root)
		}
	}
}

func syntaxError(err error, text string) error {
	if strings.Contains(err.Error(), "anchor") {
		// The message would quote the value, which may be a secret.
		return errors.New("not valid YAML: put a value that starts with * or & in quotes")
	}
	return fmt.Errorf("not valid YAML: %s%s", strings.TrimPrefix(err.Error(), "yaml: "),
		cmp.Or(hint(text), "; check the indentation, and put values with punctuation in quotes"))
}

func hint(text string) string {
	number := 0
	for line := range strings.Lines(text) {
		number++
		line, _, _ = strings.Cut(line, "#")
		if name, _, _ := strings.Cut(line, ":"); strings.Contains(name, "：") {
			return fmt.Sprintf(`; line %d has a full-width colon, where ": " is needed`, number)
		}
		if strings.HasPrefix(strings.TrimLeft(line, " "), "\t") && strings.TrimSpace(line) != "" {
			return fmt.Sprintf("; line %d is indented with a tab, where spaces are needed", number)
		}
	}
	return ""
}

func (f *flattener) fail(node *yaml.Node, path, problem string) {
	f.problems = append(f.problems, fmt.Errorf("%s (line %d): %s", shown(path), node.Line, problem))
}

func (f *flattener) walk(path string, node *yaml.Node) {
	if len(f.seen) > maxLeaves || len(path) > maxPath {
		if len(f.problems) == 0 {
			f.fail(node, path, "the file is too large or nested too deeply")
		}
		return
	}
	if first, twice := f.seen[path]; twice {
		f.fail(node, path, fmt.Sprintf("is set twice; the first is on line %d", first))
		return
	}
	f.seen[path] = node.Line
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	switch {
	case node.Kind == yaml.ScalarNode && (!strings.HasPrefix(node.Tag, "!!") || (node.Anchor != "" && node.Value == "")):
		f.fail(node, path, "put a value that starts with ! or & in quotes")
	case len(node.Content) == 0:
		f.leaves = append(f.leaves, leaf{path, node.Value, node.Line, node.Kind != yaml.ScalarNode || node.Tag == "!!null"})
	case node.Kind == yaml.SequenceNode:
		for i, item := range node.Content {
			f.walk(fmt.Sprintf("%s[%d]", path, i), item)
		}
	default:
		for i := 0; i < len(node.Content); i += 2 {
			f.walk(strings.TrimPrefix(path+"."+node.Content[i].Value, "."), node.Content[i+1])
		}
	}
}

// shown cuts a path where it stops looking like a name. In {secret:abc}, which lacks a
// space, YAML takes the secret for part of the name.
func shown(path string) string {
	if i := strings.IndexAny(path, ":：= \n"); i >= 0 {
		return path[:i] + "…"
	}
	return path
}

// section returns the name that a path starts with.
func section(path string) string { return path[:strings.IndexAny(path+".", ".[")] }

// Sections returns the names at the top level of a settings file, or none if it is not valid.
func Sections(text string) map[string]bool {
	leaves, _ := flatten(text)
	names := map[string]bool{}
	for _, l := range leaves {
		names[section(l.path)] = true
	}
	return names
}
