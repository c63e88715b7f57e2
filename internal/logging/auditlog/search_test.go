package auditlog

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/logging/pseudonym"
)

func line(day int, event, fields string) string {
	return fmt.Sprintf(`{"time":"2027-01-%02dT09:30:00.1Z","level":"INFO","msg":"audit","event":%q,%s}`, day, event, fields)
}

var sample = line(5, "list_changed", `"owner":"188****8888","resource":"门 \"}\\ {\"time\":\""`)

func zipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return out.String()
}

func search(q Query, log string) (string, Counts, error) {
	var out bytes.Buffer
	s := NewSearch(q, &out)
	err := s.Read(iotest.DataErrReader(strings.NewReader(log)))
	return out.String(), s.Counts(), err
}

func wrappings(audit string) map[string]string {
	quoted, _ := json.Marshal(audit + "\n")
	numbers := strings.ReplaceAll(fmt.Sprintf("%d", []byte(audit)), " ", ",")
	return map[string]string{
		"plain":          audit + "\n",
		"no line break":  audit,
		"journald short": "Jan 05 09:30:00 host ams[7]: " + audit + "\r\n",
		"journald json":  `{ "__CURSOR" : "s=1", "MESSAGE" : ` + string(quoted) + " }\n",
		"journald bytes": `{"_PID":"7","MESSAGE":` + numbers + "}\n",
		"docker":         `{"log":` + string(quoted) + `,"stream":"stderr","time":"2027-01-05T09:30:00Z"}` + "\n",
		"mixed":          "panic: {\n\x00\xff\n" + `{"time":"x","msg":"serving"}` + "\nams-1  | \x1b[0m" + audit + "\x1b[0m }\n",
	}
}

func TestFormats(t *testing.T) {
	for name, log := range wrappings(sample) {
		for copies, input := range map[int]string{1: log, 2: zipped(log+"\n") + zipped(log), 3: zipped(log+"\n"+log+"\n") + log} {
			out, counts, err := search(Query{Resource: `门 "}\ {"time":"`}, input)
			Must(t, err)
			Equal(t, name, out, strings.Repeat(sample+"\n", copies))
			Equal(t, name, counts, Counts{Read: copies, Matched: copies})
		}
	}
}

func TestLineIsFoundAnywhereInAnEndlessOne(t *testing.T) {
	for before := maxPiece - len(sample) - 12; before < maxPiece+2; before++ {
		out, counts, err := search(Query{}, strings.Repeat("\x00", before)+sample+strings.Repeat("\x00", 2*maxRecord))
		Must(t, err)
		Equal(t, fmt.Sprint("after ", before), out, sample+"\n")
		Equal(t, "damaged", counts.Damaged, 0)
	}
}

func TestDamageIsToldAndCostsNoOtherLine(t *testing.T) {
	out, counts, _ := search(Query{}, sample[:80]+sample+"\n"+sample[:90]+"\n")
	Equal(t, "output", out, sample+"\n")
	Equal(t, "damaged", counts.Damaged, 2)

	whole := zipped(sample + "\n")
	for cut := 1; cut < len(whole); cut++ {
		out, _, err := search(Query{}, whole+whole[:cut])
		Fails(t, err, "cut off")
		Contains(t, out, sample+"\n")
	}
	_, _, err := search(Query{}, "\x28\xb5\x2f\xfd and so on")
	Fails(t, err, "zstdcat")
}

func TestMaskAloneAttributesNothing(t *testing.T) {
	const user, twin = "13900000005", "13911110005"
	ring, foreign := pseudonym.NewKeys(1).Ring(), pseudonym.NewKeys(1).Ring()
	as := func(role string, r pseudonym.Ring, number string) string {
		return line(5, "event", fmt.Sprintf(`%q:"139****0005","%[1]s_pseudonym":"%s"`, role, r.Append(nil, number))) + "\n"
	}
	sure := as("user", ring, user) + as("owner", ring, user) + as("guest", ring, user)
	unsure := as("user", foreign, user) + line(5, "event", `"user":"139****0005"`) + "\n"
	log := sure + as("user", ring, twin) + unsure
	out, counts, _ := search(Query{User: user, Ring: ring}, log)
	Equal(t, "output", out, sure)
	Equal(t, "counts", counts, Counts{Read: 6, Matched: 3, MaskOnly: 2})
	out, _, _ = search(Query{User: user, Ring: ring, ByMask: true}, log)
	Equal(t, "by mask", out, sure+unsure)
	out, counts, _ = search(Query{Ring: ring, Reveal: true}, log)
	Contains(t, out, `"guest_number":"`+user+`"}`, `"user_number":"`+twin+`"}`)
	Equal(t, "unrevealed", counts.Unrevealed, 2)
}

func TestTokensOfADayIncludeThoseFromBefore(t *testing.T) {
	day := func(n int) time.Time { return time.Date(2027, 1, n, 0, 0, 0, 0, time.UTC) }
	issued := func(from, to int) string {
		return line(from, "token_issued", fmt.Sprintf(`"expire_time":%d`, day(to).UnixMilli())) + "\n"
	}
	released, other := line(1, "token_issued", `"jti":"a"`)+"\n", line(5, "token_deleted", `"jti":"a"`)+"\n"
	log := released + issued(3, 5) + issued(4, 6) + issued(5, 6) + other + issued(6, 7)
	out, _, _ := search(Query{Since: day(5), Until: day(6), Tokens: true}, log)
	Equal(t, "tokens", out, released+issued(4, 6)+issued(5, 6))
	out, _, _ = search(Query{Since: day(5), Until: day(6)}, log)
	Equal(t, "lines", out, issued(5, 6)+other)
}

// FuzzParse checks that whatever is found is an audit line, and that no junk hides one that follows it.
func FuzzParse(f *testing.F) {
	for _, log := range wrappings(sample) {
		f.Add([]byte(log))
	}
	f.Fuzz(func(t *testing.T, junk []byte) {
		var p parser
		var last string
		check := func(r record) {
			if last = string(r.text); !json.Valid(r.text) || !bytes.Contains(r.text, []byte("audit")) || bytes.ContainsAny(r.text, "\n\r\x1b") {
				t.Fatalf("found %q", r.text)
			}
		}
		p.parse(junk, check)
		last = ""
		p.parse(append(bytes.Clone(junk), sample...), check)
		Equal(t, "the line after the junk", last, sample)
	})
}
