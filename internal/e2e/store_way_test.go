//go:build unix

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// renewCertificate makes a new certificate that a server of the tests can read.
func renewCertificate(t *testing.T, dir string) {
	Certificate(t, dir, false)
	if os.Geteuid() == 0 {
		Must(t, exec.Command(Program(t, "chown"), "-R", "nobody", dir).Run())
	}
}

func TestPostgresPasswordAndCertificateChangeWithoutARestart(t *testing.T) {
	t.Parallel()
	dir := UnprivilegedDir(t)
	hba := "host all postgres 127.0.0.1/32 trust\nhostssl all ams 127.0.0.1/32 scram-sha-256\n"
	Must(t, os.WriteFile(filepath.Join(dir, "hba"), []byte(hba), 0o644))
	renewCertificate(t, dir)
	pg := StartPostgres(t, fmt.Sprintf("ssl = on\nssl_cert_file = '%s/cert.pem'\nssl_key_file = '%[1]s/key.pem'\nhba_file = '%[1]s/hba'", dir))
	pg.Ask("ALTER USER ams PASSWORD 's3cret-of-yesterday'")
	n := newNode(t, "postgres.url_file: postgres.url", sealed, noLimits)
	usePassword := func(password string) {
		n.write("postgres.url", "postgres://ams:"+password+"@"+pg.Address+"/ams?sslmode=verify-full&sslrootcert="+dir+"/cert.pem\n")
	}
	usePassword("s3cret-of-yesterday")
	n.start()
	n.addUsers()
	token := n.token(alice)
	reconnects := func() {
		pg.Ask("SELECT count(pg_terminate_backend(pid, 5000)) FROM pg_stat_activity WHERE usename = 'ams'")
		n.awaitWrite()
		n.query(alice, token).want(ok)
	}

	n.reloaded("ams_reload_failures_total", func() { usePassword("s3cret-of-today") })
	n.del(alice, n.token(alice)).want(ok)
	n.reloaded("ams_reloads_total", func() { pg.Ask("ALTER USER ams PASSWORD 's3cret-of-today'") })
	reconnects()

	renewCertificate(t, dir)
	pg.Set("ssl_prefer_server_ciphers", "off") // any reload reads the certificate
	reconnects()
}

func TestRedisPasswordAndCertificateChangeWithoutARestart(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	Certificate(t, dir, false)
	secure := Address(t)
	_, port, _ := strings.Cut(secure, ":")
	redis := StartRedis(t, fmt.Sprintf("tls-port %s\ntls-cert-file %s/cert.pem\ntls-key-file %[2]s/key.pem\ntls-ca-cert-file %[2]s/cert.pem", port, dir),
		"user ams on >s3cret-of-yesterday ~* +@all")
	files := fmt.Sprintf("redis: {ca_file: %s/cert.pem, cert_file: %[1]s/cert.pem, key_file: %[1]s/key.pem, password_file: password}", dir)
	n := newNode(t, files, "redis.url: rediss://ams@"+secure, sealed, noLimits)
	n.write("password", "s3cret-of-yesterday\n")
	n.start()
	n.addUsers()
	token := n.token(alice)
	for _, change := range []func(){
		func() {
			Must(t, redis.Client.ACLSetUser(t.Context(), "ams", "resetpass", ">s3cret-of-today").Err())
			n.write("password", "s3cret-of-today\n")
		},
		func() {
			Certificate(t, dir, false)
			Must(t, redis.Client.ConfigSet(t.Context(), "tls-session-caching", "no").Err()) // which reads the files again
		},
	} {
		n.reloaded("ams_reloads_total", change)
		Must(t, redis.Client.ClientKillByFilter(t.Context(), "USER", "ams").Err())
		n.awaitWrite()
		n.query(alice, token).want(ok)
	}
}

// The first of these nodes can make no new connection. The second's address moves, and its old server is not told.
func TestConnectionsStayUntilTheAddressLeadsElsewhere(t *testing.T) {
	t.Parallel()
	pg := StartPostgres(t)
	crowded := startCluster(t, 1, "postgres.url: "+pg.URL()+"?pool_max_conns=1").nodes[0]
	crowded.addUsers()
	pg.Ask("ALTER USER ams CONNECTION LIMIT 0")
	began := time.Now()

	old := StartRedis(t)
	next, link := old.StartReplica(old.Address), StartLink(t, old.Address)
	moved := startCluster(t, 1, "redis.url: redis://"+link.Address).nodes[0]
	promote(t, next)
	link.Point(next.Address)
	moved.awaitLog("leads to another server")
	moved.awaitLog("following Redis again")

	time.Sleep(35*time.Second - time.Since(began)) // for several checks of the address
	crowded.del(alice, crowded.token(alice)).want(ok)
	Equal(t, "it lost the store", strings.Contains(crowded.log.String(), "cannot follow"), false)
}
