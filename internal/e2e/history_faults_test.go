//go:build unix

package e2e

import (
	"fmt"
	"slices"
	"syscall"
	"time"
)

// faultStep is one action. A fault is a list of them, and faults overlap by taking turns.
type faultStep struct {
	text string
	do   func()
}

// storeFault is a fault of the store, with the backup that it needs already taken.
type storeFault struct {
	// setUp is what no node notices, such as starting the server that will take over.
	setUp, steps []faultStep
	// empties is set if the store may be left with nothing that shows whose it is.
	empties bool
	// sameStore is set if nothing suggests a copy to the nodes, so that they must end no live token.
	sameStore bool
}

func (tr *trial) oneIn(n int) bool { return tr.random.IntN(n) == 0 }

// planRound returns the steps of a random combination of faults, at whose end all are over.
func (tr *trial) planRound() (steps []faultStep, sameStore bool) {
	fault := tr.takeStoreFault()
	if !fault.empties && !tr.prepared[0].empties && tr.oneIn(4) {
		next := tr.prepared[0]
		tr.prepared = tr.prepared[1:]
		fault.steps = slices.Concat(fault.steps, next.setUp, next.steps)
		fault.sameStore = fault.sameStore && next.sameStore
	}
	var faults [][]faultStep
	if tr.oneIn(4) {
		fault.steps = tr.withAllNodesDown(fault.steps)
	} else {
		for _, m := range tr.members {
			if tr.oneIn(2) {
				faults = append(faults, tr.processFault(m))
			}
		}
	}
	for _, m := range tr.members {
		if m.link != nil && tr.oneIn(4) {
			faults = append(faults, partition(m))
		}
	}
	steps = slices.Concat(fault.setUp, tr.interleave(append(faults, fault.steps)))
	if tr.oneIn(5) {
		for _, m := range tr.nodeMembers() {
			steps = append(steps, faultStep{"the operator restarts " + m.name + " anyway", func() { tr.restart(m) }})
		}
	}
	return steps, fault.sameStore
}

// prepareStoreFaults takes the backups for the next few faults, so that other faults come between
// a backup and its restore. Every kind is drawn once before any is drawn again.
func (tr *trial) prepareStoreFaults() {
	for len(tr.prepared) < 3 {
		if len(tr.undrawn) == 0 {
			tr.undrawn = tr.random.Perm(len(tr.store.faults))
		}
		tr.prepared = append(tr.prepared, tr.store.faults[tr.undrawn[0]]())
		tr.undrawn = tr.undrawn[1:]
	}
}

func (tr *trial) takeStoreFault() storeFault {
	i := tr.random.IntN(len(tr.prepared))
	fault := tr.prepared[i]
	tr.prepared = slices.Delete(tr.prepared, i, i+1)
	return fault
}

// interleave merges lists at random, and keeps the order within each.
func (tr *trial) interleave(faults [][]faultStep) (steps []faultStep) {
	var turns []int
	for i, fault := range faults {
		turns = append(turns, slices.Repeat([]int{i}, len(fault))...)
	}
	tr.random.Shuffle(len(turns), func(i, j int) { turns[i], turns[j] = turns[j], turns[i] })
	for _, i := range turns {
		steps, faults[i] = append(steps, faults[i][0]), faults[i][1:]
	}
	return steps
}

func (tr *trial) processFault(m *member) []faultStep {
	if !tr.oneIn(3) {
		return tr.downtime(m, tr.oneIn(3))
	}
	// Half of the pauses outlast every limit on staleness.
	least := time.Duration(tr.random.IntN(2)) * (m.lag + time.Second)
	var paused time.Time
	return []faultStep{
		{m.name + " is paused", func() { m.send(syscall.SIGSTOP); paused = time.Now() }},
		{m.name + " goes on", func() { time.Sleep(least - time.Since(paused)); m.send(syscall.SIGCONT) }},
	}
}

// downtime returns two steps, of which the second starts the member again.
func (tr *trial) downtime(m *member, wiped bool) []faultStep {
	down := faultStep{m.name + " is killed", func() { tr.stop(m, syscall.SIGKILL) }}
	if wiped {
		down = faultStep{m.name + " is killed and loses its data_dir", func() { tr.wipe(m) }}
	} else if tr.oneIn(2) {
		down = faultStep{m.name + " is stopped", func() { tr.stop(m, syscall.SIGTERM) }}
	}
	return []faultStep{down, {m.name + " starts", func() { tr.start(m) }}}
}

// withAllNodesDown leaves no running node to see the steps, which faults of single nodes seldom do.
func (tr *trial) withAllNodesDown(steps []faultStep) []faultStep {
	var stops, starts [][]faultStep
	allWiped := tr.oneIn(3)
	for _, m := range tr.nodeMembers() {
		fault := tr.downtime(m, allWiped || tr.oneIn(3))
		stops, starts = append(stops, fault[:1]), append(starts, fault[1:])
	}
	return slices.Concat(tr.interleave(stops), steps, tr.interleave(starts))
}

func partition(m *member) []faultStep {
	cut := func(cut bool) func() {
		return func() {
			m.cut = cut
			m.link.Cut(cut)
		}
	}
	return []faultStep{{m.name + " is cut off", cut(true)}, {m.name + " is connected again", cut(false)}}
}

// takeOver returns the steps in which a new server replaces the old one, at the same address or a
// new one. Unless the old one is stopped first, both serve for a while.
func (tr *trial) takeOver(stopFirst bool, stopOld, useNew func()) []faultStep {
	steps := []faultStep{{"the same address now leads to the new server", func() {
		useNew()
		for _, m := range tr.nodeMembers() {
			m.link.Point(tr.store.address())
		}
	}}}
	if tr.oneIn(2) {
		steps = []faultStep{{"the new server is at a new address", useNew}}
		for _, i := range tr.random.Perm(len(tr.nodes)) {
			m := tr.members[i]
			change := faultStep{"the operator changes the URL of " + m.name, func() { tr.giveNewAddress(m) }}
			steps = append(steps, change)
		}
	}
	stop := []faultStep{{"the old server is killed", stopOld}}
	if stopFirst {
		return append(stop, steps...)
	}
	return append(steps, stop...)
}

// losing makes steps known to the model as a loss, which lasts from the first to the last.
func (tr *trial) losing(l *storeLoss, steps ...faultStep) []faultStep {
	first := steps[0].do
	steps[0].do = func() {
		l.from = tr.now()
		first()
	}
	last := steps[len(steps)-1].do
	steps[len(steps)-1].do = func() {
		last()
		l.to = tr.now()
		l.copied.to = min(l.copied.to, l.to)
		tr.record(func() { tr.losses = append(tr.losses, *l) })
	}
	return steps
}

// backUp takes a backup, and returns the loss that going back to it will be, and its name.
func (tr *trial) backUp(kind string, evident bool, take func()) (*storeLoss, string) {
	began := tr.now()
	take()
	l := &storeLoss{copied: period{began, tr.now()}, evident: evident}
	return l, fmt.Sprintf("the %s from %.2fs", kind, began.Seconds())
}
