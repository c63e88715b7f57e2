package verifier

import "time"

// moment is a time on two clocks, since either can miss time that has passed: the wall clock may be set
// back, and the monotonic one may stand still while a virtual machine or a sandbox is frozen.
type moment struct {
	// wall is from Config.Now.
	wall, steady time.Time
}

// momentAt returns the current moment. The caller passes the time from Config.Now.
func momentAt(now time.Time) moment { return moment{now.Round(0), time.Now()} }

func (m moment) isZero() bool { return m.wall.IsZero() }

func (m moment) add(d time.Duration) moment { return moment{m.wall.Add(d), m.steady.Add(d)} }

// age is the time since m, by whichever clock shows more.
func (m moment) age(now time.Time) time.Duration { return max(now.Sub(m.wall), time.Since(m.steady)) }

// plusHeld returns the earliest moment at which AMS can have built a page that was requested at m and
// held for heldMS. The hold is capped at the round trip, so the result is never after now.
func (m moment) plusHeld(heldMS int64, now time.Time) moment {
	roundTrip := min(now.Sub(m.wall), time.Since(m.steady))
	return m.add(time.Duration(max(0, min(heldMS, roundTrip.Milliseconds()))) * time.Millisecond)
}
