package settings

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
)

// These limits stop the expansion of aliases that refer to each other.
const (
	maxNodes = 10_000
	maxPath  = 200
	maxBytes = 2 * maxFileBytes
)

const noMerging = "merging with << is not supported; write the settings out here"

// leaf is one value of the file, under a path such as keys[0].file. It keeps the text as
// written: YAML's own typing would turn the secret 0123 into 83.
type leaf struct {
	path, text string
	line       int
	// empty is a null, [] or {}, which leaves the default.
	empty bool
	// quoted is a value in quotes or in a block, which cannot have taken in a comment.
	quoted bool
	// escaped is a value that a backslash changed, and folded is one that continues on the next line.
	escaped, folded bool
	// bare is a name in { } with nothing after it, which may be the rest of a secret with a comma.
	bare bool
	// refused is a value whose problem has been reported.
	refused bool
}

type flattener struct {
	leaves       []leaf
	seen         map[string]mention
	problems     []error
	source       source
	nodes, bytes int
	tooLarge     error
}

func flatten(text string) ([]leaf, error) {
	decoder := yaml.NewDecoder(strings.NewReader(text))
	f := flattener{seen: map[string]mention{}, source: newSource(text)}
	for {
		var doc yaml.Node
		err := decoder.Decode(&doc)
		if errors.Is(err, io.EOF) {
			return f.leaves, Report(f.problems...)
		}
		if err != nil {
			return nil, syntaxError(err, text)
		}
		switch root := doc.Content[0]; {
		case root.Tag == "!!null":
		case len(f.leaves) > 0:
			return nil, fmt.Errorf("line %d: a second YAML document starts here; remove its ---", doc.Line)
		case root.Kind != yaml.MappingNode:
			return nil, fmt.Errorf(`line %d: expected settings of the form "name: value"%s`, root.Line, f.source.hints())
		case len(root.Content) > 0:
			if f.walk("", root.Line, root); f.tooLarge != nil {
				return nil, f.tooLarge
			}
		}
	}
}

func (f *flattener) fail(node *yaml.Node, path, problem string) {
	f.problems = append(f.problems, fmt.Errorf("%s (line %d): %s", shown(path), node.Line, problem))
}

// mention is a value, and the line of its name. The value of a block starts a line later.
type mention struct {
	line  int
	value *yaml.Node
}

// setTwice says how to fix a setting that appears twice. AMS does not choose, since either may be meant.
func setTwice(path string, first, second mention) error {
	remedy := "keep one of the two"
	switch {
	case len(second.value.Content) == 0:
	case len(first.value.Content) > 0:
		remedy = fmt.Sprintf("merge them: move what line %d holds into the block of line %d, and keep each setting once",
			second.line, first.line)
	case first.value.Value == "":
		remedy = fmt.Sprintf("remove line %d, which is empty", first.line)
	}
	return fmt.Errorf("%s (line %d): is set twice; the first is on line %d; %s",
		shown(path), second.line, first.line, remedy)
}

// refuse is fail for a value. It leaves a leaf, so that the setting is not also reported as missing.
func (f *flattener) refuse(node *yaml.Node, path, problem string) {
	f.fail(node, path, problem)
	f.leaves = append(f.leaves, leaf{path: path, line: node.Line, empty: true, refused: true})
}

func (f *flattener) walk(path string, line int, node *yaml.Node) {
	if f.nodes++; f.tooLarge == nil && (f.nodes > maxNodes+1 || f.bytes > maxBytes || len(path) > maxPath) {
		f.tooLarge = fmt.Errorf("line %d: the file is too large or nested too deeply; write the settings out without aliases",
			node.Line)
	}
	if f.tooLarge != nil {
		return
	}
	if first, twice := f.seen[path]; twice {
		f.problems = append(f.problems, setTwice(path, first, mention{line, node}))
		return
	}
	f.seen[path] = mention{line, node}
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	switch {
	case node.Kind == yaml.ScalarNode && (!strings.HasPrefix(node.Tag, "!!") || (node.Anchor != "" && node.Value == "")):
		f.refuse(node, path, "put a value that starts with ! or & in quotes")
	case node.Kind == yaml.MappingNode && len(node.Content) > 0 && node.Content[0].Kind == yaml.MappingNode:
		// YAML reads {{ name }} as a mapping whose key is a mapping.
		f.refuse(node, path, leaf{path: path, line: node.Line}.placeholderSlip())
	case len(node.Content) == 0:
		f.bytes += len(node.Value)
		f.leaves = append(f.leaves, leaf{
			path: path, text: node.Value, line: node.Line,
			empty:  node.Kind != yaml.ScalarNode || node.Tag == "!!null",
			quoted: node.Style&^yaml.TaggedStyle != 0, escaped: f.source.escaped(node), folded: f.source.folded(node),
		})
	case node.Kind == yaml.SequenceNode:
		for i, item := range node.Content {
			f.walk(fmt.Sprintf("%s[%d]", path, i), item.Line, item)
		}
	default:
		for i := 0; i < len(node.Content); i += 2 {
			name, value, before := node.Content[i], node.Content[i+1], len(f.leaves)
			child := strings.TrimPrefix(path+"."+name.Value, ".")
			if name.Value == "<<" {
				f.refuse(name, child, noMerging)
				continue
			}
			if f.walk(child, name.Line, value); len(f.leaves) > before && value.Kind == yaml.ScalarNode {
				f.leaves[before].bare = node.Style&yaml.FlowStyle != 0 && value.Tag == "!!null" && value.Value == ""
			}
		}
	}
}

// shown cuts a path where it stops looking like a name. In {secret:abc}, which lacks a
// space, YAML takes the secret for part of the name.
func shown(path string) string {
	const most = 80
	inName := false
	for i, r := range path {
		if i > most || strings.ContainsRune(":：﹕∶=＝；，", r) || (inName && (unicode.IsSpace(r) || isQuote(r))) {
			return path[:i] + "…"
		}
		inName = unicode.IsLetter(r) || unicode.IsDigit(r) || (inName && r != '.')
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
