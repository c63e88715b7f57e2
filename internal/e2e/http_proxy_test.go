//go:build unix

package e2e

import (
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// refusingProxy forwards nothing. It returns its address, and an environment that sends every call to it.
func refusingProxy(t *testing.T, body string) (address string, env []string) {
	proxy := httptest.NewServer(Answer(http.StatusForbidden, body))
	t.Cleanup(proxy.Close)
	address = proxy.Listener.Addr().String()
	url := "http://me:s3cret-of-the-proxy@" + address
	return address, append(os.Environ(), "HTTP_PROXY="+url, "HTTPS_PROXY="+url, "NO_PROXY=", "no_proxy=")
}

func TestNodeNamesTheProxy(t *testing.T) {
	t.Parallel()
	proxy, env := refusingProxy(t, "<html>Access denied</html>")
	n := newNode(t, "ums.url: http://ums.invalid")
	start := func() {
		cmd := n.command("serve")
		cmd.Env = env
		n.startWith(cmd)
	}
	start()
	n.awaitLog("ums.url is not https, so the proxy " + proxy)
	n.add(alice, "read").want(unavailable)
	n.awaitLog("HTTP status 403, and perhaps from the proxy " + proxy)
	n.stop()

	n.configure("ys7: {base_url: 'https://ys7.invalid', app_key: " + AppKey + ", app_secret: " + AppSecret + "}")
	start()
	n.addUsers()
	n.getEx(alice, "")
	n.awaitLog("no answer through the proxy " + proxy + ": Forbidden")
	Equal(t, "a warning for https", strings.Contains(n.log.String(), "is not https"), false)
}

func TestAgentTellsTheProxysRefusalFromThatOfAMS(t *testing.T) {
	t.Parallel()
	for body, ofAMS := range map[string]bool{
		"<html>Access denied</html>": false,
		`{"error":"blocked"}`:        false,
		startNode(t).asService("ums", http.MethodGet, "/v1/revocations", "").body: true,
	} {
		proxy, env := refusingProxy(t, body)
		cmd := exec.Command(binary, "agent", "--upstream", "http://ams.invalid", "--listen", Address(t), "--issuer", "a", "--audience", "a")
		cmd.Env = env
		cmd.Env = append(cmd.Env, "AMS_SERVICE_NAME=doorbell", "AMS_SERVICE_SECRET="+serviceSecret)
		agent := launch(t, cmd)
		agent.awaitLog("cannot follow AMS")
		log := agent.log.String()
		Contains(t, log, "the proxy "+proxy+" of HTTP_PROXY can read its secrets")
		Equal(t, "AMS is blamed for "+body, strings.Contains(log, "AMS refuses this service"), ofAMS)
		Equal(t, "the proxy is blamed for "+body, strings.Contains(log, "from the proxy "+proxy), !ofAMS)
	}
}
