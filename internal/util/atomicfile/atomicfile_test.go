package atomicfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestOneMakerWinsOnAVolumeWithoutHardLinks(t *testing.T) {
	link = func(string, string) error { return errors.ErrUnsupported }
	defer func() { link = os.Link }()
	dir := t.TempDir()
	var winners, winner atomic.Int64
	Together(20, func(i int) {
		if err := Create(filepath.Join(dir, "key"), Bytes(fmt.Append(nil, i))); err == nil {
			winners.Add(1)
			winner.Store(int64(i))
		} else if !errors.Is(err, fs.ErrExist) {
			t.Error(err)
		}
	})
	data, err := os.ReadFile(filepath.Join(dir, "key"))
	Must(t, err)
	files, err := os.ReadDir(dir)
	Must(t, err)
	Equal(t, "winners", winners.Load(), 1)
	Equal(t, "the contents", string(data), fmt.Sprint(winner.Load()))
	Equal(t, "files left", len(files), 1)
}
