package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"strings"
	"time"

	"github.com/wonlycloud/ams/internal/settings"
)

const (
	// Files are compared by content on a timer. That sees every way of replacing one, where
	// notifications miss some. A change is read once the files have stayed the same for settlePolls polls.
	pollEvery   = 200 * time.Millisecond
	settlePolls = 2
	// A reload that failed is tried again, since a key's turn may come, or a writer may close its file.
	retryPolls = 3
)

// watch reloads the settings when their files change, or on a signal, until ctx is done.
func (n *node) watch(ctx context.Context, signals <-chan os.Signal) {
	tried := n.settings.Load().Files
	seen, steady, problem := tried, 0, ""
	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	for {
		asked := false
		select {
		case <-ctx.Done():
			return
		case <-signals:
			asked = true
		case <-ticker.C:
			if now := tried.Reread(); maps.Equal(now, seen) {
				steady++
			} else {
				seen, steady = now, 0
			}
		}
		changed := !maps.Equal(seen, tried)
		if asked || (changed && steady >= settlePolls) || (!changed && problem != "" && steady%retryPolls == 0) {
			var err error
			tried, err = n.reload(ctx)
			seen = tried
			problem = n.logReload(err, problem, asked || changed)
		}
		n.upkeep(ctx)
	}
}

// logReload logs and counts a reload, unless it only failed again as it did before.
func (n *node) logReload(err error, before string, fresh bool) (problem string) {
	if err != nil {
		if problem = err.Error(); problem == before && !fresh {
			return problem
		}
		n.log.Error("reload failed; the last good settings stay, less any key that is no longer listed",
			"problems", strings.Split(problem, "\n"))
		n.reloadFailures.Add(1)
	} else {
		n.log.Info("settings reloaded")
		n.reloads.Add(1)
	}
	n.reloadFailed.Store(err != nil)
	return problem
}

// reload returns the files that it read, whether or not it put them in force.
func (n *node) reload(ctx context.Context) (settings.Files, error) {
	old := n.settings.Load()
	next, err := loadSettings(old.Path, !old.Found, time.Now(), old.Ring)
	unsteady := checkSteady(next)
	if err == nil {
		err = cmp.Or(unsteady, checkWhole(old, next))
	}
	if err == nil {
		next.vault, err = n.keys.Check(ctx, next.Config)
	}
	if err == nil {
		err = n.moveStore(ctx, old, next)
	}
	if err == nil {
		err = n.apply(next)
	}
	if err != nil && unsteady == nil {
		n.keys.Salvage(old.Ring, next.Config)
	}
	if names := settings.NeedRestart(n.started.Config, next.Config); err == nil && len(names) > 0 {
		n.log.Warn("these settings changed, and take effect only after a restart", "settings", names)
	}
	return next.Files, settings.Report(err)
}

// checkSteady refuses files that are being written.
func checkSteady(next *Settings) error {
	for path := range next.Files {
		if beingWritten(path) {
			return fmt.Errorf("%s is still open for writing", path)
		}
	}
	if !maps.Equal(next.Files, next.Files.Reread()) {
		return errors.New("a file changed while it was read")
	}
	return nil
}

// checkWhole refuses settings that are valid and look unfinished. The first half of a YAML
// file is often valid, and would put defaults in place of the rest.
func checkWhole(old, next *Settings) error {
	before, after := settings.Sections(old.Text), settings.Sections(next.Text)
	lost := strings.HasPrefix(old.Text, next.Text) && !strings.HasPrefix(old.Text, next.Text+"\n")
	for name := range before {
		lost = lost || !after[name]
	}
	switch {
	case len(before) > 0 && len(after) == 0:
		return fmt.Errorf("%s is empty; restart to go back to the defaults", next.Path)
	case lost && old.Text != next.Text && !strings.HasSuffix(next.Text, "\n"):
		return fmt.Errorf("%s looks cut off; if it is whole, end it with a line break", next.Path)
	case next.KeyRotation.On() && (len(next.Keys) > 0 || len(old.Keys) == 0 || after["keys"]):
	case len(old.Keys) > 0 && len(next.Keys) == 0:
		return errors.New(`keys: the list is gone; list the keys again (with key_rotation, write "keys: []"), ` +
			`or replace a leaked one with "ams keys rotate --revoke-current"`)
	case len(next.Ring) == 0:
		return errors.New("keys: the key of the first start is gone")
	}
	return nil
}
