//go:build unix

package e2e

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

type composeFile struct {
	Services map[string]composeService
	Networks struct {
		Default struct {
			IPAM struct{ Config []struct{ Gateway string } }
		}
	}
}

type composeService struct {
	Environment                  map[string]string
	Entrypoint, Command, Volumes []string
	StopGracePeriod              string                                `yaml:"stop_grace_period"`
	DependsOn                    map[string]struct{ Condition string } `yaml:"depends_on"`
}

func readCompose(t *testing.T) (file composeFile) {
	Must(t, yaml.Unmarshal([]byte(read(t, root+"/deploy/compose.yaml")), &file))
	return file
}

// project replays deploy/compose.yaml with processes for its containers and folders for its volumes.
type project struct {
	composeFile
	t               *testing.T
	dir             string
	variables       map[string]string
	postgres, redis string
}

func newProject(t *testing.T, issuer string) *project {
	Program(t, "openssl")
	p := &project{composeFile: readCompose(t), t: t, dir: t.TempDir(), postgres: StartPostgres(t).Address}
	for _, volume := range []string{"settings", "node1", "node2", "redis", "move"} {
		Must(t, os.Mkdir(p.path(volume), 0o700))
	}
	Must(t, os.WriteFile(p.path("make-env.sh"), []byte(read(t, root+"/deploy/make-env.sh")), 0o600))
	p.makeEnv(issuer)
	return p
}

func (p *project) path(name string) string { return filepath.Join(p.dir, name) }

func (p *project) makeEnv(issuer string) {
	_, err := run(exec.Command("sh", p.path("make-env.sh"), issuer))
	Must(p.t, err)
	// The gateway becomes 127.0.0.1, from where the test connects.
	p.variables = map[string]string{"$": "$", "NETWORK": "127.0.0"}
	for line := range strings.FieldsSeq(read(p.t, p.path(".env"))) {
		name, value, _ := strings.Cut(line, "=")
		p.variables[name] = value
	}
}

// expand fills in variables as Compose does.
func (p *project) expand(text string) string {
	return os.Expand(text, func(expression string) string {
		name, rule, _ := strings.Cut(expression, ":")
		if value := p.variables[name]; value != "" {
			return value
		}
		fallback, optional := strings.CutPrefix(rule, "-")
		Equal(p.t, name+" is saved or has a default", optional, true)
		return fallback
	})
}

// command returns a service's process, with further pairs of what to replace in its settings.
func (p *project) command(name string, replace ...string) *exec.Cmd {
	service, dir := p.Services[name], p.dir
	Must(p.t, os.WriteFile(p.path("from-redis.yaml"), []byte(strings.ReplaceAll(read(p.t, root+"/deploy/from-redis.yaml"), "redis:6379", p.redis)), 0o600))
	for _, volume := range slices.Backward(service.Volumes) { // a later one's path may start with an earlier one's
		parts := strings.Split(volume, ":")
		if replace = append(replace, parts[1], p.path(parts[0])); parts[1] == "/var/lib/ams" {
			dir = p.path(parts[0])
		}
	}
	local := strings.NewReplacer(append(replace, "postgres:5432", p.postgres)...)
	args := []string{binary, "serve"}
	if service.Entrypoint != nil {
		args = nil
	} else if service.Command != nil {
		args = args[:1]
	}
	for _, arg := range append(service.Entrypoint, service.Command...) {
		args = append(args, local.Replace(p.expand(arg)))
	}
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Env = dir, os.Environ()
	for variable, value := range service.Environment {
		cmd.Env = append(cmd.Env, variable+"="+local.Replace(p.expand(value)))
	}
	return cmd
}

// prepare runs the services that must have completed before one starts.
func (p *project) prepare(name string) error {
	for earlier, wait := range p.Services[name].DependsOn {
		if wait.Condition == "service_completed_successfully" {
			if err := p.run(earlier); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *project) run(name string) error {
	err := p.prepare(name)
	if err == nil {
		_, err = run(p.command(name))
	}
	return err
}

func (p *project) up(name string) *node {
	Must(p.t, p.prepare(name))
	n := newNode(p.t)
	n.startWith(p.command(name, "0.0.0.0:10200", n.listen, "0.0.0.0:10201", strings.TrimPrefix(n.internal, "http://")))
	return n
}

func TestComposeFile(t *testing.T) {
	t.Parallel()
	p := newProject(t, "https://ams.example.com")
	saved := read(t, p.path(".env"))
	p.makeEnv("https://other.example.com")
	Equal(t, "a second run keeps what was saved", read(t, p.path(".env")) == saved, true)
	info, err := os.Stat(p.path(".env"))
	Must(t, err)
	Equal(t, "the mode of .env", info.Mode(), 0o600)
	settings := p.Services["node1"].Environment
	Equal(t, "the trusted proxy", settings["AMS_TRUSTED_PROXIES"], p.Networks.Default.IPAM.Config[0].Gateway)
	Contains(t, p.expand(settings["AMS_POSTGRES_URL"]), ":"+p.expand(p.Services["postgres"].Environment["POSTGRES_PASSWORD"])+"@")

	first, second := p.up("node1"), p.up("node2")
	for _, volume := range []string{"node1", "node2"} {
		kept, err := os.ReadDir(p.path(volume + "/removals"))
		Must(t, err)
		Equal(t, "files of removals in the volume "+volume, len(kept), 1)
	}
	add := p.command("node1")
	add.Args = []string{binary, "users", "add", bob}
	secret, err := run(add)
	Must(t, err)
	token := first.post(envelope("TOKEN_ADD", bob, secret, `"attitude":"read"`)).want(ok).Body.Token
	second.post(envelope("TOKEN_QUERY", bob, secret, `"token":"`+token+`"`)).want(ok)
	Contains(t, second.do(http.MethodGet, second.public+"/.well-known/openid-configuration", "").body, `"issuer":"https://ams.example.com"`)
	Equal(t, "the client behind the proxy", first.addressOf(t, dial(t, first.listen, "")), "203.0.113.9")

	first.signal(syscall.SIGTERM)
	first.awaitReady(http.StatusServiceUnavailable)
	time.Sleep(time.Second)
	first.post(envelope("TOKEN_QUERY", bob, secret, `"token":"`+token+`"`)).want(ok)
}

func TestComposeFileMovesTheUsersOfARelease(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r *release) {
		old := newNodeOf(t, r.binary(t))
		p := newProject(t, old.issuer)
		redis := StartRedis(t, "dir "+p.path("redis"), "appendonly yes")
		p.redis, old.dir = redis.Address, p.path("settings")
		old.configure()
		old.ams("keys", "rotate", "--if-older-than", "720h")
		serve := old.command("serve")
		serve.Env = append(os.Environ(), "AMS_REDIS_URL="+redis.URL())
		old.startWith(serve)
		old.addUsers()
		old.set(alice, "lock-1", grant(bob, "read")).want(ok)
		live, deleted := old.token(alice), old.token(alice)
		old.del(alice, deleted).want(ok)
		old.stop()

		for _, name := range []string{"node1", "node2"} {
			Fails(t, p.prepare(name), "still in Redis", "docs/upgrading.md")
		}
		p.redis = Address(t)
		Fails(t, p.run("move"), "connection refused")
		Fails(t, p.prepare("node1"), "still in Redis")

		p.redis = redis.Address
		Must(t, p.run("move"))
		redis.Kill()
		n := p.up("node1")
		n.query(alice, live).want(ok)
		n.query(alice, deleted).want(gone)
		n.addShared(bob, "read", alice, "lock-1").want(ok)
	})
}
