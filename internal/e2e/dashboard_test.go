//go:build unix

package e2e

import (
	"encoding/json"
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

type dashboard struct {
	Templating struct {
		List []struct{ Name, Type, Query string }
	}
	Panels []struct {
		Title      string
		Datasource struct{ UID string }
		Targets    []struct{ Expr string }
	}
}

type prometheusServer struct{ *gateway }

// startPrometheus runs deploy/prometheus.yaml at a faster pace, with this job name and node.
func startPrometheus(t *testing.T, job string, n *node) prometheusServer {
	g := &gateway{node: newNode(t), address: Address(t)}
	settings := read(t, root+"/deploy/prometheus.yaml")
	targets := regexp.MustCompile(`targets: \[.*\]`)
	Equal(t, "lists of targets", len(targets.FindAllString(settings, -1)), 1)
	settings = targets.ReplaceAllString(settings, `targets: ["`+strings.TrimPrefix(n.internal, "http://")+`"]`)
	g.write("prometheus.yaml", strings.NewReplacer("15s", "1s", "job_name: ams", "job_name: "+job).Replace(settings))
	g.write("alerts.yaml", read(t, root+"/deploy/alerts.yaml"))
	g.serve(exec.Command(Program(t, "prometheus"),
		"--config.file=prometheus.yaml", "--storage.tsdb.path=data", "--web.listen-address="+g.address))
	Eventually(t, "Prometheus is ready", func() bool {
		return g.do(http.MethodGet, "http://"+g.address+"/-/ready", "").status == http.StatusOK
	})
	return prometheusServer{g}
}

func (p prometheusServer) ask(path string) []byte {
	p.t.Helper()
	answer := p.do(http.MethodGet, "http://"+p.address+"/api/v1/"+path, "")
	Contains(p.t, answer.body, `"status":"success"`)
	return []byte(answer.body)
}

// values returns the numbers that a query gives now, without NaN, which Grafana shows as a gap.
func (p prometheusServer) values(query string) (values []string) {
	p.t.Helper()
	var answer struct {
		Data struct {
			Result []struct{ Value [2]json.RawMessage }
		}
	}
	Must(p.t, json.Unmarshal(p.ask("query?query="+url.QueryEscape(query)), &answer))
	for _, series := range answer.Data.Result {
		if value := strings.Trim(string(series.Value[1]), `"`); value != "NaN" {
			values = append(values, value)
		}
	}
	return values
}

// all returns what Grafana puts in for "All" of a variable whose query is label_values(SERIES, LABEL).
func (p prometheusServer) all(query string) string {
	p.t.Helper()
	parts := regexp.MustCompile(`^label_values\((.+), (\w+)\)$`).FindStringSubmatch(query)
	Equal(p.t, "parts of "+query, len(parts), 3)
	var answer struct{ Data []string }
	Eventually(p.t, query+" has values", func() bool {
		Must(p.t, json.Unmarshal(p.ask("label/"+parts[2]+"/values?match[]="+url.QueryEscape(parts[1])), &answer))
		return len(answer.Data) > 0
	})
	return "(" + strings.Join(answer.Data, "|") + ")"
}

func TestEveryQueryOfTheDashboardHasData(t *testing.T) {
	t.Parallel()
	Program(t, "prometheus")
	var board dashboard
	Must(t, json.Unmarshal([]byte(read(t, root+"/deploy/grafana.json")), &board))
	n := startCluster(t, 1, "postgres.url: "+StartPostgres(t).URL()).nodes[0]
	n.addUsers()
	p := startPrometheus(t, "a-job-of-another-name", n)

	variables := []string{"$__rate_interval", "1m"}
	expand := func(query string) string { return strings.NewReplacer(variables...).Replace(query) }
	source := board.Templating.List[0]
	Equal(t, "the first variable", source.Type, "datasource")
	for _, variable := range board.Templating.List[1:] {
		variables = append(variables, "$"+variable.Name, p.all(expand(variable.Query)))
	}
	for _, panel := range board.Panels {
		Equal(t, "the data source of "+panel.Title, panel.Datasource.UID, "${"+source.Name+"}")
		Equal(t, panel.Title+" has a query", len(panel.Targets) > 0, true)
		for _, target := range panel.Targets {
			Eventually(t, panel.Title+" has data for "+target.Expr, func() bool {
				n.token(alice)
				return len(p.values(expand(target.Expr))) > 0
			})
		}
	}

	nodes := expand(board.Panels[0].Targets[0].Expr)
	Eventually(t, "the first panel shows a ready node", func() bool { return slices.Equal(p.values(nodes), []string{"1"}) })
	n.kill()
	Eventually(t, "it shows that the node is down", func() bool { return slices.Equal(p.values(nodes), []string{"-1"}) })
}

func TestAlertForANodeThatIsDownNeedsNoJobName(t *testing.T) {
	t.Parallel()
	_, err := run(exec.Command(Program(t, "promtool"), "test", "rules", "testdata/alerts_test.yaml"))
	Must(t, err)
}
