package auditlog

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/logging/pseudonym"
)

func line(day int, event, fields string) string {
	const format = `{"time":"2027-01-%02dT09:30:00.1Z","level":"INFO","msg":"audit","event":%q,%s}`
	return fmt.Sprintf(format, day, event, fields)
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
	docker := `{"log":` + string(quoted) + `}`
	twice, _ := json.Marshal(docker)
	return map[string]string{
		"shipper":        `{"@timestamp":"2027-01-05T09:30:00Z","log":{"offset":7},"message":` + string(quoted) + "}\n",
		"docker shipped": `{"line":` + string(twice) + "}\n",
		"merged too":     `{"msg":"audit","pod":{"name":"a"},"log":` + string(quoted) + "}\n",
		"plain":          audit + "\n",
		"no line break":  audit,
		"journald short": "Jan 05 09:30:00 host ams[7]: " + audit + "\r\n",
		"journald json":  `{ "__CURSOR" : "s=1", "MESSAGE" : ` + string(quoted) + " }\n",
		"journald bytes": `{"_PID":"7","MESSAGE":` + numbers + "}\n",
		"docker":         `{"log":` + string(quoted) + `,"stream":"stderr","time":"2027-01-05T09:30:00Z"}` + "\n",
		"mixed": "panic: {\n\x00\xff\n" + `{"time":"x","msg":"serving"}` +
			"\nams-1  | \x1b[0m" + audit + "\x1b[0m }\n",
	}
}

func TestFormats(t *testing.T) {
	for name, log := range wrappings(sample) {
		line := log + "\n"
		inputs := map[int]string{
			1: log,
			2: zipped(line) + zipped(log),
			3: zipped(line+line) + log,
			4: line + zipped(line) + line + zipped(log),
		}
		for copies, input := range inputs {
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

func TestWhatCannotBeReadIsAnError(t *testing.T) {
	quoted := strconv.Quote(sample)
	for name, tt := range map[string]struct{ log, cause string }{
		"another field":       {`{"payload":` + quoted + `}`, "not searched: 1, the first in line 2"},
		"logfmt":              {`host=a line=` + quoted, "not searched: 1"},
		"CSV":                 {`a,"` + strings.ReplaceAll(sample, `"`, `""`) + `"`, "not searched: 1"},
		"fields of its own":   {`time=x level=INFO msg=audit event=token_issued`, "not searched: 1"},
		"indented":            {"{\n  \"msg\": \"audit\",\n}", "not searched: 1"},
		"split in the time":   {sample[:20] + "\n" + sample[20:], "not searched"},
		"split in the mark":   {sample[:57] + "\n" + sample[57:], "not searched: 1"},
		"gzip within gzip":    {zipped(zipped(sample)), "zcat"},
		"damaged gzip":        {gzipMagic + "\x00\x00\x00\x00\x00\x00\x00\xff", "damaged"},
		"another compression": {"\xfd7zXZ\x00", `from line 2 on, it is compressed with xz`},
		"UTF-16":              {strings.Join(strings.Split(sample, ""), "\x00"), "iconv"},
	} {
		t.Run(name, func(t *testing.T) {
			out, _, err := search(Query{}, sample+"\n"+tt.log+"\n"+sample+"\n")
			Fails(t, err, tt.cause)
			Contains(t, out, sample+"\n"+sample+"\n")
		})
	}
}

func TestRewrittenLineIsRead(t *testing.T) {
	const rewritten = `{"event": "user_added", "host": "a", "msg": "audit", "time": "2027-01-05T09:30:00Z"}`
	out, _, err := search(Query{}, rewritten+"\n")
	Must(t, err)
	Equal(t, "output", out, rewritten+"\n")
}

func TestOtherLinesAreNeitherMatchesNorErrors(t *testing.T) {
	quoting := `{"time":"2027-01-05T09:30:00Z","level":"DEBUG","msg":"refused","error":` + strconv.Quote(sample) + `}`
	for name, log := range map[string]string{
		"a request's text": quoting,
		"that in Docker":   `{"log":` + strconv.Quote(quoting) + `}`,
		"Linux's audit":    `type=SYSCALL msg=audit(1799148600.1:7): arch=c000003e`,
		"a separator":      "a\x1fb\x1f\x8bc",
	} {
		_, counts, err := search(Query{}, log+"\n")
		Equal(t, "error for "+name, err, nil)
		Equal(t, "counts for "+name, counts, Counts{})
	}
}

func TestMaskAloneAttributesNothing(t *testing.T) {
	const user, twin = "13900000005", "13911110005"
	ring, foreign := pseudonym.NewKeys(1).Ring(), pseudonym.NewKeys(1).Ring()
	as := func(role string, r pseudonym.Ring, number string) string {
		fields := fmt.Sprintf(`%q:"139****0005","%[1]s_pseudonym":"%s"`, role, r.Append(nil, number))
		return line(5, "event", fields) + "\n"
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
			last = string(r.text)
			if !json.Valid(r.text) || !strings.Contains(last, "audit") || strings.ContainsAny(last, "\n\r\x1b") {
				t.Fatalf("found %q", r.text)
			}
		}
		p.parse(junk, check)
		last = ""
		p.parse(append(bytes.Clone(junk), sample...), check)
		Equal(t, "the line after the junk", last, sample)
	})
}
