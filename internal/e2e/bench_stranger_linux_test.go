package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// serverMicros returns the node's CPU time for one request.
func (n *node) serverMicros(b *testing.B, base, request string) float64 {
	const count = 100
	conn, err := net.Dial("tcp", strings.TrimPrefix(base, "http://"))
	Must(b, err)
	defer conn.Close()
	answers, before := bufio.NewReader(conn), cpuTime(b, n.pid())
	for range count {
		fmt.Fprint(conn, request)
		answer, err := http.ReadResponse(answers, nil)
		Must(b, err)
		_, _ = io.Copy(io.Discard, answer.Body)
		Must(b, answer.Body.Close())
	}
	return float64((cpuTime(b, n.pid()) - before).Microseconds()) / count
}

// BenchmarkStrangers sends each route the costliest requests we know of that need no secret. Each is set
// beside the same request with a slip that gets it refused as soon as it has been read: an unknown
// message type, a query where the route takes JSON alone, or else an unknown path.
func BenchmarkStrangers(b *testing.B) {
	n := benchNode(b, "ES256")
	n.start()
	token := n.minter()(benchUser(0))
	forged := token[:len(token)-8] + "AAAAAAAA"
	_, afterHeader, _ := strings.Cut(forged, ".")
	long := strings.Repeat("É1", 20_000)
	request := func(line, header, body string) string {
		return fmt.Sprintf("%s HTTP/1.1\r\nHost: ams\r\n%sContent-Length: %d\r\n\r\n%s", line, header, len(body), body)
	}
	compare := func(name, base, costly, onlyRead string) {
		var costs, ratios []float64
		for range 5 {
			cost := n.serverMicros(b, base, costly)
			costs, ratios = append(costs, cost), append(ratios, cost/n.serverMicros(b, base, onlyRead))
		}
		fmt.Printf("%-66s %6.0f µs, %5.1f times the reading\n", name, median(costs), median(ratios))
	}

	for _, c := range []struct{ name, message, fields string }{
		{"a grant with 4,000 fields", "ACL_SET", `"resource":"lock","acl":[{` + strings.Repeat(`"someName":"x",`, 4000) + `"a":1}]`},
		{"20,000 grants", "ACL_SET", `"resource":"lock","acl":[` + strings.Repeat(`{},`, 20_000) + `{}]`},
		{"a long cursor", "ACL_QUERY", `"cursor":"` + long + `"`},
		{"10,000 fields", "TOKEN_ADD", strings.Repeat(`"a":1,`, 10_000) + `"attitude":"read"`},
		{"a long attitude", "TOKEN_ADD", `"attitude":"` + long + `"`},
		{"a long resource", "TOKEN_ADD", `"attitude":"read","owner":"13900000002","resource":"` + long + `"`},
		{"a long vendor", "TOKEN_GET_EX", `"vendor_name":"` + long + `"`},
		{"a long token", "TOKEN_QUERY", `"token":"` + long + `"`},
		{"a forged token", "TOKEN_QUERY", `"token":"` + forged + `"`},
		{"a long token", "TOKEN_DEL", `"token":"` + long + `"`},
		{"a forged token", "TOKEN_DEL", `"token":"` + forged + `"`},
	} {
		compare(c.message+": "+c.name, n.public,
			postRequest(envelope(c.message, alice, "wrong", c.fields)), postRequest(envelope("NONE", alice, "wrong", c.fields)))
	}

	for name, body := range map[string]string{
		"10,000 fields":  `{` + strings.Repeat(`"a":1,`, 10_000) + `"token":"a"}`,
		"a long demand":  `{"token":"a","attitude":"` + long + `"}`,
		"a forged token": `{"token":"` + forged + `"}`,
	} {
		compare("POST /v1/check: "+name, n.internal, request("POST /v1/check", "", body), request("POST /v1/check?a", "", body))
	}

	type route struct{ line, name, header, body string }
	var fields strings.Builder
	for i := range 9000 {
		fmt.Fprintf(&fields, "%d=&", i)
	}
	wrongBasic := "Authorization: " + basic("ums", strings.Repeat("%41", 3500)) + "\r\n"
	routes := []route{
		{"GET /v1/auth", "a forged token", "Authorization: Bearer " + forged + "\r\n", ""},
		{"GET /v1/auth/read", "a long header", "Authorization: Bearer " + strings.Repeat("W1tb", 1800) + "." + afterHeader + "\r\n", ""},
		{"GET /v1/auth?" + strings.Repeat("a&", 7000), "7,000 parameters", "", ""},
		{"GET /.well-known/jwks.json", "", "", ""},
		{"GET /.well-known/openid-configuration", "", "", ""},
		{"GET /.well-known/oauth-authorization-server", "", "", ""},
		{"GET /healthz", "", "", ""},
		{"GET /readyz", "", "", ""},
		{"GET /metrics", "", "", ""},
		// All other routes need a service, and share the code that signs it in.
		{"POST /v1/introspect", "9,000 fields", "", fields.String()},
		{"POST /v1/exchange", "a long secret in the form", "", "client_id=ums&client_secret=" + strings.Repeat("%41", 20_000)},
		{"GET /v1/revocations", "a long secret", wrongBasic, ""},
		{"PUT /v1/acl/" + alice, "a long list", "Authorization: " + basic("ums", "wrong") + "\r\n", `{"acl":[` + strings.Repeat(`{},`, 20_000) + `{}]}`},
	}
	for _, r := range routes {
		compare(fmt.Sprintf("%.44s: %s", r.line, r.name), n.internal,
			request(r.line, r.header, r.body), request(strings.Replace(r.line, " /", " /none/", 1), r.header, r.body))
	}
}
