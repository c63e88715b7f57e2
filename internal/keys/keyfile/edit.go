package keyfile

import (
	"errors"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// editKeys applies the steps to the "keys" list of a settings file and adds an entry. Only
// the lines of that list are written anew, so all else stays exactly as it was.
func editKeys(text string, steps []step, file string, signFrom time.Time) (string, error) {
	var whole yaml.Node
	if err := yaml.Unmarshal([]byte(text), &whole); err != nil {
		return "", errors.New("not valid YAML")
	}
	if text != "" && !strings.HasSuffix(text, "\n") {
		text += "\n"
	}
	lines := slices.Collect(strings.Lines(text))
	start, end := keysLines(&whole, lines)
	block := strings.Join(lines[start:end], "")
	if block == "" {
		block = "keys:\n"
	}
	var doc yaml.Node
	if err := yaml.Unmarshal([]byte(block), &doc); err != nil {
		return "", errors.New("keys cannot be edited while it refers to anchors elsewhere")
	}
	root := doc.Content[0]
	i := field(root, "keys")
	if i < 0 {
		i, root.Content = len(root.Content), append(root.Content, scalar("keys"), &yaml.Node{})
	}
	if err := editList(root.Content[i], root.Content[i+1], steps, file, signFrom); err != nil {
		return "", err
	}
	var out strings.Builder
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	if err := errors.Join(encoder.Encode(&doc), encoder.Close()); err != nil {
		return "", err
	}
	return strings.Join(slices.Concat(lines[:start], []string{out.String()}, lines[end:]), ""), nil
}

// keysLines returns the range of lines that "keys" takes up. If it is absent, the range is empty and at the end.
// If the top level is indented or in braces, the range is the whole file.
func keysLines(doc *yaml.Node, lines []string) (start, end int) {
	start, end = len(lines), len(lines)
	if len(doc.Content) == 0 || doc.Content[0].Kind != yaml.MappingNode {
		return start, end
	}
	root := doc.Content[0]
	if root.Style == yaml.FlowStyle || root.Column > 1 {
		return 0, end
	}
	i := field(root, "keys")
	if i < 0 {
		return start, end
	}
	if start = root.Content[i].Line - 1; i+2 < len(root.Content) {
		end = root.Content[i+2].Line - 1
	}
	for ; end > start+1; end-- {
		if line := strings.TrimSpace(lines[end-1]); line != "" && line[0] != '#' && line != "..." {
			break
		}
	}
	return start, end
}

func editList(name, list *yaml.Node, steps []step, file string, signFrom time.Time) error {
	items := list.Content
	if len(items) == 0 && len(steps) == 1 {
		items = []*yaml.Node{mapping("file", FirstKey)}
	}
	if len(items) != len(steps) {
		return errors.New("keys cannot be edited while an alias or the environment supplies some")
	}
	next := mapping("file", file, "sign_from", stamp(signFrom))
	var kept []*yaml.Node
	for i, item := range items {
		if steps[i].drop {
			next.HeadComment = strings.TrimSpace(next.HeadComment + "\n" + comments(item))
			continue
		}
		if !steps[i].retireAt.IsZero() {
			set(item, "retire_at", stamp(steps[i].retireAt))
		}
		kept = append(kept, item)
	}
	name.LineComment = strings.TrimSpace(name.LineComment + " " + list.LineComment)
	*list = yaml.Node{
		Kind:        yaml.SequenceNode,
		Content:     append(kept, next),
		HeadComment: list.HeadComment,
		FootComment: list.FootComment,
	}
	return nil
}

func scalar(text string) *yaml.Node { return &yaml.Node{Kind: yaml.ScalarNode, Value: text} }

func mapping(pairs ...string) *yaml.Node {
	node := &yaml.Node{Kind: yaml.MappingNode}
	for _, text := range pairs {
		node.Content = append(node.Content, scalar(text))
	}
	return node
}

// field returns the index of a name in a mapping's Content, or -1.
func field(mapping *yaml.Node, name string) int {
	for i := 0; i < len(mapping.Content); i += 2 {
		if mapping.Content[i].Value == name {
			return i
		}
	}
	return -1
}

func set(mapping *yaml.Node, name, value string) {
	if i := field(mapping, name); i >= 0 {
		mapping.Content[i+1].Value, mapping.Content[i+1].Tag = value, ""
		return
	}
	mapping.Content = append(mapping.Content, scalar(name), scalar(value))
}

// comments returns all the comments in a node, one to a line.
func comments(node *yaml.Node) string {
	all := []string{node.HeadComment, node.LineComment}
	for _, child := range node.Content {
		all = append(all, comments(child))
	}
	return strings.Join(slices.DeleteFunc(append(all, node.FootComment), func(s string) bool { return s == "" }), "\n")
}
