//go:build unix

package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestPostgresURLAsLibpqReadsIt(t *testing.T) {
	t.Parallel()
	dir := UnprivilegedDir(t)
	renewCertificate(t, dir)
	pg := StartPostgres(t, fmt.Sprintf("ssl = on\nssl_cert_file = '%s/cert.pem'\nssl_key_file = '%[1]s/key.pem'", dir))
	n := newNode(t, "postgres.url: "+pg.URL()+"?sslmode=verify-full&sslrootcert=ca.pem&keepalives=1&keepalives_idle=30"+
		"&gssencmode=disable&fallback_application_name=door", sealed)
	n.amsFails("cannot read the file of sslrootcert", "config", "check")
	n.write("ca.pem", read(t, filepath.Join(dir, "cert.pem")))
	n.ams("config", "check", "--strict")
	n.start()
	n.addUsers()
	Contains(t, n.ams("users", "list"), bob)
	Equal(t, "connections with the name", pg.Ask("SELECT count(*) > 0 FROM pg_stat_activity WHERE application_name = 'door'"), "t")

	other := newNode(t, "postgres.url: "+pg.URL()+"?password=one&s3cret=two", sealed)
	_, err := run(other.command("users", "list"))
	Fails(t, err, "refuses a parameter")
	Equal(t, "the password shows", strings.Contains(err.Error(), "s3cret"), false)

	// A check connects nowhere.
	other.configure("postgres.url: jdbc:postgresql://"+pg.Address+"/ams?user=ams&password=s3cret", sealed)
	other.amsFails("JDBC", "config", "check")
	other.configure("postgres.url: postgres://ams@db.invalid/ams?sslmode=require", sealed)
	Contains(t, other.ams("config", "check"), "certificate is not verified")
}
