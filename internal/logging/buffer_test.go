package logging

import (
	"io"
	"log/slog"
	"strings"
	"testing"

	"github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestAuditIgnoresTheLevelAndKeepsTextOnOneLine(t *testing.T) {
	var out testkit.Buffer
	buffer := NewBuffer(&out)
	log := New(buffer)
	log.Level.Set(slog.LevelError)
	log.Info("quiet")
	log.Audit("list_changed", User("18812345678"), Owner("a secret"), slog.String("resource", "a\n\"b"))
	buffer.Close()
	testkit.Contains(t, out.String(), `"event":"list_changed","user":"188****5678","owner":"invalid","resource":"a\n\"b"}`)
	testkit.Equal(t, "lines", strings.Count(out.String(), "\n"), 1)
}

func TestStalledOutputDropsAndCounts(t *testing.T) {
	reader, writer := io.Pipe()
	buffer := NewBuffer(writer)
	line := []byte(strings.Repeat("x", 1023) + "\n")
	const lines = 3 * maxPending / 1024
	for range lines {
		_, _ = buffer.Write(line)
	}
	dropped := buffer.Dropped()
	_, err := io.CopyN(io.Discard, reader, int64(lines-dropped)*1024)
	testkit.Must(t, err)
	buffer.Close()
	testkit.Equal(t, "some were dropped", dropped >= lines/3, true)
}
