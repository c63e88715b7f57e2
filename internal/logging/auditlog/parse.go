package auditlog

import (
	"bytes"
	"time"

	"github.com/valyala/fastjson"
)

var (
	recordStart = []byte(`{"time":"`)
	auditMark   = []byte(`"msg":"audit"`)
	// An envelope holds the line as a string, or journald's as an array of bytes.
	quotedMark   = []byte(`\"msg\":\"audit\"`)
	journalField = []byte(`"MESSAGE"`)
)

// record is an audit line as AMS wrote it. It is valid until the parser is used again.
type record struct {
	text   []byte
	time   time.Time
	fields *fastjson.Value
}

func (r record) get(field string) []byte { return r.fields.GetStringBytes(field) }

// parser finds audit lines among whatever else a line of input holds.
type parser struct {
	envelopes, records fastjson.Parser
	message            []byte
	// damaged counts what began as an audit line and is none.
	damaged int
}

// parse calls found for each audit line. There are several where a line break was lost.
func (p *parser) parse(line []byte, found func(record)) {
	if !bytes.Contains(line, auditMark) {
		line = p.unwrap(line)
	}
	// No value can hold the start of a record, since the quotes in a value are escaped.
	for start := bytes.Index(line, recordStart); start >= 0; {
		line = line[start:]
		candidate := line
		if start = bytes.Index(line[1:], recordStart); start >= 0 {
			start++
			candidate = line[:start]
		}
		if !bytes.Contains(candidate, auditMark) {
			continue
		}
		if r, ok := p.record(candidate[:min(len(candidate), maxRecord)]); ok {
			found(r)
		} else {
			p.damaged++
		}
	}
}

// unwrap returns the line within one of Docker's json-file or of "journalctl -o json", or nil.
func (p *parser) unwrap(line []byte) []byte {
	quoted, start := bytes.Contains(line, quotedMark), bytes.IndexByte(line, '{')
	if start < 0 || (!quoted && !bytes.Contains(line, journalField)) {
		return nil
	}
	if len(line) > 4*maxRecord { // parsed, it could take a hundred times its length
		return nil
	}
	envelope, err := p.envelopes.ParseBytes(line[start:])
	if err != nil {
		if quoted {
			p.damaged++
		}
		return nil
	}
	for _, field := range []string{"log", "MESSAGE"} {
		if message := envelope.GetStringBytes(field); message != nil {
			return message
		}
	}
	p.message = p.message[:0]
	for _, value := range envelope.GetArray("MESSAGE") {
		p.message = append(p.message, byte(value.GetUint()))
	}
	return p.message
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
