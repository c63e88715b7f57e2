/**
 * A time on two clocks, since either can miss time that has passed: the wall clock may be set back, and the
 * monotonic one may stand still while a virtual machine or a sandbox is frozen.
 */
export class Moment {
  constructor(
    private readonly now: () => number,
    readonly wall = now(),
    private readonly steady = performance.now(),
  ) {}

  /** The time since then, by the clock that has seen more of it. */
  get ageMs(): number {
    return Math.max(this.now() - this.wall, performance.now() - this.steady);
  }

  /** The earliest moment at which AMS can have built a page that was asked for then and held back so long. */
  plusHeld(heldMs: number): Moment {
    const credit = Math.max(0, Math.min(heldMs, this.now() - this.wall, performance.now() - this.steady));
    return new Moment(this.now, this.wall + credit, this.steady + credit);
  }
}
