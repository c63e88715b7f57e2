package e2e

import (
	"io"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// BenchmarkAuditGigabyte pipes a gigabyte through "ams audit", and reports the most memory it held.
func BenchmarkAuditGigabyte(b *testing.B) {
	const line = `{"time":"2027-01-05T09:30:00.1Z","level":"INFO","msg":"audit","event":"token_issued","user":"139****0005","jti":"wge6QlPbCd4W4aCYLuBD8w",` +
		`"attitude":"read","owner":"188****8888","resource":"lock","expire_time":1799148600000,"user_pseudonym":"kq3Zr0m1VYp8wXh2LdT5bA"}`
	for name, unit := range map[string]string{"lines": line + "\n", "endless": "x"} {
		b.Run(name, func(b *testing.B) {
			block := strings.Repeat(unit, 1<<20/len(unit)+1)
			b.SetBytes(1024 * int64(len(block)))
			for b.Loop() {
				cmd := exec.Command(binary, "audit", "--resource", "lock")
				in, err := cmd.StdinPipe()
				Must(b, err)
				Must(b, cmd.Start())
				for range 1024 {
					_, err := io.WriteString(in, block)
					Must(b, err)
				}
				status := read(b, "/proc/"+strconv.Itoa(cmd.Process.Pid)+"/status")
				peak, err := strconv.ParseFloat(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindStringSubmatch(status)[1], 64)
				Must(b, err)
				Must(b, in.Close())
				Must(b, cmd.Wait())
				b.ReportMetric(peak/1000, "peak-MB")
			}
		})
	}
}
