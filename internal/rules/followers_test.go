package rules

import (
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestHowFarBehindAFollowerIs(t *testing.T) {
	var (
		clock Clock
		f     followers
	)
	poll := func() func(bool) { return f.startPoll(Follower{Service: "door"}, false, clock.Now) }
	behindAfter := func(d time.Duration) time.Duration {
		clock.Advance(d)
		return time.Duration(f.list(clock.Now())[0].BehindMS) * time.Millisecond
	}
	poll()(false)
	answered := poll()
	Equal(t, "during its first snapshot", behindAfter(3*time.Second), 3*time.Second)
	answered(true)
	answered = poll()
	Equal(t, "while it waits for changes", behindAfter(20*time.Second), 0)
	answered(true)
	Equal(t, "when it does not come back", behindAfter(time.Minute), time.Minute)
	clock.Advance(forgetFollowerAfter)
	Equal(t, "followers, much later", len(f.list(clock.Now())), 0)
}
