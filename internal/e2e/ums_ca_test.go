//go:build unix

package e2e

import (
	"crypto/tls"
	"net/http/httptest"
	"path/filepath"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestUMSWithAPrivateCA(t *testing.T) {
	t.Parallel()
	right, other := t.TempDir(), t.TempDir()
	Certificate(t, right, false)
	Certificate(t, other, false)
	certificate, err := tls.LoadX509KeyPair(filepath.Join(right, "cert.pem"), filepath.Join(right, "key.pem"))
	Must(t, err)
	ums := httptest.NewUnstartedServer(Answer(200, `{"UMS":{"header":{"http_code":"200"},"body":{"username":"`+alice+`"}}}`))
	ums.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}}
	ums.StartTLS()
	defer ums.Close()

	n := newNode(t, "ums.url: "+ums.URL)
	n.start()
	Equal(t, "without the CA", n.add(alice, "read").Header.Code, "503")
	n.awaitLog("x509")

	n.write("ca.pem", read(t, filepath.Join(right, "cert.pem")))
	n.reloaded("ams_reloads_total", func() { n.configure("ums.url: "+ums.URL, "ums.ca_file: ca.pem") })
	n.token(alice)

	n.write("ca.pem", "no certificate\n")
	n.awaitLog("ums.ca_file: ")
	n.token(alice)

	n.reloaded("ams_reloads_total", func() { n.write("ca.pem", read(t, filepath.Join(other, "cert.pem"))) })
	Equal(t, "a cached user after the CA has changed", n.add(alice, "read").Header.Code, "503")

	newNode(t, "ums.url: http://127.0.0.1:1", "ums.ca_file: "+n.path("ca.pem")).amsFails("must start with https://", "config", "check")
	newNode(t, "ums.url: "+ums.URL, "ums.ca_file: gone.pem").amsFails("gone.pem not found", "config", "check")
}
