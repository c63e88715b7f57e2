package logging

import (
	"fmt"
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
	testkit.Contains(t, out.String(),
		`"event":"list_changed","user":"188****5678","owner":"invalid","resource":"a\n\"b"}`)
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

func TestLinesOfEachWriterStayWholeAndInOrder(t *testing.T) {
	const writers, each = 8, 5000
	var out testkit.Buffer
	buffer := NewBuffer(&out)
	testkit.Together(writers, func(writer int) {
		var line []byte
		for i := range each {
			line = fmt.Appendf(line[:0], "%d %d\n", writer, i)
			buffer.add(lane(i)%lanes, line)
		}
	})
	testkit.Eventually(t, "all is written before a close", func() bool {
		return strings.Count(out.String(), "\n") == writers*each
	})
	buffer.Close()
	var next [writers]int
	for line := range strings.Lines(out.String()) {
		writer := int(line[0] - '0')
		testkit.Equal(t, "line", line, fmt.Sprintf("%d %d\n", writer, next[writer]))
		next[writer]++
	}
	for in := range lanes {
		testkit.Equal(t, "room in use", buffer.used[in], 0)
	}
}
