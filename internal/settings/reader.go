package settings

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/spf13/viper"
)

const envPrefix = "AMS_"

var envSpelling = strings.NewReplacer(".", "_", "[", "_", "]", "")

func envName(path string) string { return envPrefix + strings.ToUpper(envSpelling.Replace(path)) }

// reader reads the declared settings and collects their problems. A path that it never looked up is unknown.
//
// viper chooses each value: from the environment, else from the file, else the default. It neither parses the file
// nor decodes the values. Its YAML reader would turn the secret 0123 into 83 and drop the line numbers, and its
// Unmarshal would miss a list item that only the environment sets, and quote a refused secret in its error.
type reader struct {
	config   *Config
	values   *viper.Viper
	leaves   []leaf
	environ  []string
	known    map[string]bool
	problems report
	// byPath has the leaves, and lines has the line on which each setting or section first appears.
	byPath map[string]leaf
	lines  map[string]int
	// doubts are the slips found so far, by path. Each becomes a warning, or the error if its setting is refused.
	doubts map[string]string
	// settled are the paths with a reported problem that makes their further problems mere consequences.
	settled map[string]bool
}

func newReader(config *Config, leaves []leaf) *reader {
	r := &reader{
		config: config, leaves: leaves,
		values: viper.NewWithOptions(viper.KeyDelimiter("::")), // so that a path is one flat key
		known:  map[string]bool{}, byPath: map[string]leaf{}, lines: map[string]int{},
		doubts: map[string]string{}, settled: map[string]bool{},
	}
	inFile := map[string]any{}
	for _, l := range slices.Backward(leaves) {
		if !l.empty {
			inFile[strings.ToLower(l.path)] = l.text
		}
		r.byPath[l.path], r.settled[l.path] = l, l.refused
		for i, c := range l.path + "." {
			if c == '.' || c == '[' {
				r.lines[l.path[:i]] = l.line
			}
		}
	}
	_ = r.values.MergeConfigMap(inFile) // it never fails
	if !config.fileOnly {
		r.environ = os.Environ()
		r.values.SetEnvPrefix(strings.TrimSuffix(envPrefix, "_"))
		r.values.SetEnvKeyReplacer(envSpelling)
		r.values.AutomaticEnv()
	}
	return r
}

func (r *reader) read(s setting) {
	if s.derived != nil {
		s.fallback = strconv.Itoa(s.derived())
	}
	r.values.SetDefault(s.name, s.fallback)
	s.read(s)
}

func (r *reader) fromEnv(path string) bool {
	return !r.config.fileOnly && os.Getenv(envName(path)) != ""
}

// lookup returns a setting's text, and how the file wrote it.
func (r *reader) lookup(path string) leaf {
	r.known[path] = true
	l := r.byPath[path]
	if r.fromEnv(path) {
		l = leaf{}
	}
	l.path, l.text = path, r.values.GetString(path)
	return l
}

// where names a setting and where it came from.
func (r *reader) where(path string) string {
	if r.fromEnv(path) {
		return shown(path) + " (" + envName(path) + ")"
	}
	if line, ok := r.lines[path]; ok {
		return fmt.Sprintf("%s (line %d)", shown(path), line)
	}
	return shown(path)
}

// fail notes a problem. A slip in the same setting is the likelier cause, and is reported instead.
func (r *reader) fail(path, format string, args ...any) {
	if r.doubts[path] != "" {
		r.refuseDoubt(path, "")
	} else if !r.settled[path] {
		r.problems.add(fmt.Errorf("%s: %s", r.where(path), fmt.Sprintf(format, args...)))
	}
}

// doubt notes the first slip in a setting.
func (r *reader) doubt(path, slip string) {
	if slip != "" && r.doubts[path] == "" && !r.settled[path] {
		r.doubts[path] = slip
	}
}

// refuseDoubt makes a setting's slip a problem.
func (r *reader) refuseDoubt(path, consequence string) {
	slip := r.doubts[path]
	delete(r.doubts, path)
	r.fail(path, "%s%s", slip, consequence)
	r.settled[path] = true
}

// warnOfDoubts reports the slips that were not refused.
func (r *reader) warnOfDoubts() {
	for _, path := range slices.Sorted(maps.Keys(r.doubts)) {
		r.warn("%s: %s", r.where(path), r.doubts[path])
	}
}

func (r *reader) warn(format string, args ...any) { r.config.Warn(fmt.Sprintf(format, args...)) }

// within reports whether path is parent or lies under it.
func within(path, parent string) bool {
	rest, ok := strings.CutPrefix(path, parent)
	return ok && (rest == "" || rest[0] == '.' || rest[0] == '[')
}

// items returns the paths of a list's items. The environment can add one by setting any of its fields.
func (r *reader) items(list, firstField string) (paths []string) {
	for i := 0; ; i++ {
		item := fmt.Sprintf("%s[%d]", list, i)
		r.known[item+firstField] = true
		inEnv := slices.ContainsFunc(r.environ, func(pair string) bool {
			name, value, _ := strings.Cut(pair, "=")
			return value != "" && strings.HasPrefix(name+"_", envName(item)+"_")
		})
		if _, inFile := r.lines[item]; !inEnv && !inFile {
			return paths
		}
		paths = append(paths, item)
	}
}

// refuseUnknown reports what the file sets and nothing reads.
func (r *reader) refuseUnknown() {
	known := slices.Sorted(maps.Keys(r.known))
	file := newSource(r.config.Text)
	for _, l := range r.leaves {
		if r.known[l.path] || l.refused || r.settled[section(l.path)] {
			continue
		}
		parent := slices.IndexFunc(known, func(k string) bool { return within(l.path, k) })
		child := slices.IndexFunc(known, func(k string) bool { return within(k, l.path) })
		switch {
		case child >= 0 && l.empty:
		case len(r.problems.first) == maxMessages:
			r.problems.more++
		case parent >= 0:
			r.fail(known[parent], "must be a single value; put one that starts with [ or { in quotes")
			r.settled[known[parent]] = true
		case child >= 0:
			r.fail(l.path, "must hold settings such as %s, not a value%s", known[child], file.nameHint(l.line))
		default:
			r.refuseName(l, known, file)
		}
	}
	names := make([]string, len(known))
	for i, path := range known {
		names[i] = envName(path)
	}
	for _, pair := range r.environ {
		// Only a near miss: Kubernetes makes variables such as AMS_PORT by itself.
		name, _, _ := strings.Cut(pair, "=")
		if !strings.HasPrefix(name, envPrefix) {
			continue
		}
		if near, distance := nearest(name, names); distance > 0 && distance <= 2 {
			r.warn("the environment variable %s is no setting; did you mean %s?", name, near)
		}
	}
}

// refuseName reports an unknown setting, and a section that is unknown as a whole only once.
func (r *reader) refuseName(l leaf, known []string, file source) {
	name, top := shown(l.path), section(l.path)
	near := suggest(name, known)
	hint := file.nameHint(l.line)
	if !slices.ContainsFunc(known, func(k string) bool { return within(k, top) }) {
		hint = cmp.Or(hint, file.nameHint(r.lines[top]))
		defer func() { r.settled[top] = true }()
	}
	switch {
	case l.bare && near == "":
		r.problems.add(fmt.Errorf("line %d: a name in { } has no value; put a value that holds a comma in quotes", l.line))
		return
	case hint != "":
	case strings.Contains(l.path, "："):
		hint = `; it has a full-width colon, where ": " is needed`
	case strings.Contains(l.path, ":"):
		hint = "; it needs a space after its colon"
	}
	r.fail(l.path, "unknown setting%s%s", hint, near)
}

func nearest(name string, known []string) (best string, distance int) {
	distance = len(name) + 1
	for _, k := range known {
		if d := levenshtein.ComputeDistance(name, k); d < distance {
			best, distance = k, d
		}
	}
	return best, distance
}

func suggest(path string, known []string) string {
	path = strings.ToLower(tidy(path))
	if near, distance := nearest(path, known); distance <= max(2, len(path)/4) {
		return "; did you mean " + near + "?"
	}
	// The right name in the wrong section, or the start of a longer one.
	name := path[strings.LastIndexByte(path, '.')+1:]
	if i := slices.IndexFunc(known, func(k string) bool {
		return k == name || strings.HasSuffix(k, "."+name) || strings.HasPrefix(k, path+"_")
	}); i >= 0 {
		return "; did you mean " + known[i] + "?"
	}
	var sections []string
	for _, k := range known {
		sections = append(sections, section(k))
	}
	if near, distance := nearest(section(path), sections); distance > 0 && distance <= 2 {
		return "; did you mean " + near + "?"
	}
	return ""
}
