package com.wonlycloud.ams;

import java.time.Duration;
import java.time.Instant;
import java.time.InstantSource;
import java.util.Collections;
import java.util.List;

/**
 * A time on two clocks, since either can miss time that has passed: the wall clock may be set back, and the
 * monotonic one may stand still while a virtual machine or a sandbox is frozen.
 */
record Moment(InstantSource clock, Instant wall, long steadyNanos) {
  static Moment now(InstantSource clock) {
    return new Moment(clock, clock.instant(), System.nanoTime());
  }

  /** Goes by the clock that has seen more time pass. */
  boolean isOlderThan(Duration limit) {
    return wallAge().compareTo(limit) > 0 || steadyAge().compareTo(limit) > 0;
  }

  /** Returns the earliest moment at which AMS can have built a page that was asked for then and held back so long. */
  Moment plusHeld(Duration held) {
    Duration credit = Collections.min(List.of(held, wallAge(), steadyAge()));
    return credit.isNegative() ? this : new Moment(clock, wall.plus(credit), steadyNanos + credit.toNanos());
  }

  private Duration wallAge() {
    return Duration.between(wall, clock.instant());
  }

  private Duration steadyAge() {
    return Duration.ofNanos(System.nanoTime() - steadyNanos);
  }
}
