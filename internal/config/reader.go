package config

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/spf13/viper"
)

const envPrefix = "AMS_"

var envSpelling = strings.NewReplacer(".", "_", "[", "_", "]", "")

func envName(path string) string { return envPrefix + strings.ToUpper(envSpelling.Replace(path)) }

// reader hands out settings by path, the environment's before the file's, and collects the
// problems. Each is asked for by name, since viper's Unmarshal would miss one that only the
// environment sets. What nobody asked for is then an unknown setting.
type reader struct {
	config   *Config
	values   *viper.Viper
	leaves   []leaf
	environ  []string
	known    map[string]bool
	problems []error
}

func newReader(config *Config, leaves []leaf) *reader {
	values := viper.NewWithOptions(viper.KeyDelimiter("::"))
	for _, l := range leaves {
		if !l.empty {
			values.SetDefault(l.path, l.text)
		}
	}
	r := &reader{config: config, values: values, leaves: leaves, known: map[string]bool{}}
	if !config.fileOnly {
		r.environ = os.Environ()
	}
	return r
}

func (r *reader) fromEnv(path string) bool {
	return !r.config.fileOnly && os.Getenv(envName(path)) != ""
}

// lookup returns a setting's text, and whether it is set.
func (r *reader) lookup(path string) (string, bool) {
	r.known[path] = true
	if r.fromEnv(path) {
		r.values.MustBindEnv(path, envName(path))
	}
	return r.values.GetString(path), r.values.IsSet(path)
}

// fail notes a problem and where the setting came from.
func (r *reader) fail(path, format string, args ...any) {
	where := ""
	if r.fromEnv(path) {
		where = " (" + envName(path) + ")"
	} else if i := slices.IndexFunc(r.leaves, func(l leaf) bool { return within(l.path, path) }); i >= 0 {
		where = fmt.Sprintf(" (line %d)", r.leaves[i].line)
	}
	r.problems = append(r.problems, fmt.Errorf("%s%s: %s", shown(path), where, fmt.Sprintf(format, args...)))
}

func (r *reader) warn(format string, args ...any) {
	r.config.Warnings = append(r.config.Warnings, fmt.Sprintf(format, args...))
}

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
		if !inEnv && !slices.ContainsFunc(r.leaves, func(l leaf) bool { return within(l.path, item) }) {
			return paths
		}
		paths = append(paths, item)
	}
}

// refuseUnknown reports what the file sets and nothing reads.
func (r *reader) refuseUnknown() {
	known := slices.Sorted(maps.Keys(r.known))
	for _, l := range r.leaves {
		parent := slices.IndexFunc(known, func(k string) bool { return within(l.path, k) })
		child := slices.IndexFunc(known, func(k string) bool { return within(k, l.path) })
		switch {
		case r.known[l.path] || (child >= 0 && l.empty):
		case parent >= 0:
			r.fail(known[parent], "must be a single value; put one that starts with [ or { in quotes")
		case child >= 0:
			r.fail(l.path, "must hold settings such as %s, not a value", known[child])
		default:
			r.fail(l.path, "unknown setting%s", suggest(shown(l.path), known))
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
	path = strings.ToLower(path)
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
