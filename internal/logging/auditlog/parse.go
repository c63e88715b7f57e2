package auditlog

import (
	"bytes"
	"regexp"
	"time"

	"github.com/valyala/fastjson"
)

var (
	recordStart = []byte(`{"time":"`)
	auditMark   = []byte(`"msg":"audit"`)
	// An envelope is a log shipper's JSON around the line. It holds the line as a string, or in journald's
	// case as an array of bytes.
	quotedMark   = []byte(`audit\`)
	journalField = []byte(`"MESSAGE"`)
	// anyMark is auditMark however a log shipper has quoted or rewritten it.
	anyMark = regexp.MustCompile(`(msg|message)(\W|x22|u0022|quot){1,24}audit(["'\\&,]| \w+=|$)`)
	// otherLine matches the start of any AMS log line. One without auditMark is not an audit line, even if
	// it quotes client input that matches anyMark.
	otherLine = regexp.MustCompile(`^\{"time":"[^"]*","level":"[A-Z]+","msg":"[^"{]*"`)
	// cutEarly is a line that ends before it shows whether it is an audit line.
	cutEarly = regexp.MustCompile(`^\{"time":"[^"]*("(,"level":"INFO",[^}]{0,12}|[^}]{0,15}))?$`)
)

// lineFields are where Docker, journald and log shippers put the line. No other field is read, since one such as
// a request's User-Agent could hold a forged line.
var lineFields = []string{"log", "MESSAGE", "message", "line"}

// record is an audit line. It is valid until the parser is used again.
type record struct {
	text   []byte
	time   time.Time
	fields *fastjson.Value
}

func (r record) get(field string) []byte { return r.fields.GetStringBytes(field) }

// parser finds audit lines among whatever else a line of input holds.
type parser struct {
	envelopes, records fastjson.Parser
	// damaged counts the texts that have the mark of an audit line, but cannot be parsed as one.
	damaged int
}

// parse calls found for each audit line. There are several where a line break was lost.
func (p *parser) parse(line []byte, found func(record)) {
	if inner := p.unwrap(line); bytes.ContainsRune(inner, '{') {
		p.parse(bytes.TrimSpace(inner), found)
		return
	}
	// No value can hold the start of a record, since the quotes in a value are escaped.
	for len(line) > 0 {
		end := len(line)
		if next := bytes.Index(line[1:], recordStart); next >= 0 {
			end = next + 1
		}
		p.parsePart(line[:end], found)
		line = line[end:]
	}
}

func (p *parser) parsePart(part []byte, found func(record)) {
	if bytes.HasPrefix(part, recordStart) && len(part) < 80 && cutEarly.Match(part) {
		p.damaged++
		return
	}
	for hasMark(part) {
		part = part[max(0, bytes.IndexByte(part, '{')):]
		r, ok := p.record(part[:min(len(part), maxRecord)])
		if !ok {
			p.damaged++
			return
		}
		found(r)
		part = part[len(r.text):]
	}
}

func hasMark(text []byte) bool {
	if bytes.Contains(text, auditMark) {
		return true
	}
	return bytes.Contains(text, []byte("audit")) && !otherLine.Match(text) && anyMark.Match(text)
}

// unwrap returns the line within an envelope, or nil.
func (p *parser) unwrap(line []byte) (inner []byte) {
	start := bytes.IndexByte(line, '{')
	if start < 0 || (!bytes.Contains(line, quotedMark) && !bytes.Contains(line, journalField)) {
		return nil
	}
	if len(line) > 4*maxRecord { // parsed, it could take a hundred times its length
		return nil
	}
	envelope, err := p.envelopes.ParseBytes(line[start:])
	if err != nil {
		return nil
	}
	for _, field := range lineFields {
		if text := envelope.GetStringBytes(field); text != nil {
			return bytes.Clone(text)
		}
	}
	for _, value := range envelope.GetArray("MESSAGE") {
		inner = append(inner, byte(value.GetUint()))
	}
	return inner
}

func (p *parser) record(candidate []byte) (r record, ok bool) {
	if r.text = flatObject(candidate); fastjson.ValidateBytes(r.text) != nil {
		return r, false
	}
	var err error
	if r.fields, err = p.records.ParseBytes(r.text); err != nil {
		return r, false
	}
	return r, string(r.get("msg")) == "audit" && len(r.get("event")) > 0 && r.time.UnmarshalText(r.get("time")) == nil
}

// flatObject returns text up to the first closing brace outside a string, or nil. It refuses control
// characters, which AMS never writes and a terminal would obey.
func flatObject(text []byte) []byte {
	quoted := false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c < ' ':
			return nil
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case c == '}' && !quoted:
			return text[:i+1]
		}
	}
	return nil
}
