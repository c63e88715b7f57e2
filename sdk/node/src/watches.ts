import type { Checker } from "./checker.js";
import type { TokenError } from "./errors.js";
import type { Link } from "./link.js";
import type { Signed } from "./parse.js";
import { namesFor, type Entry } from "./revocations.js";

interface Watcher {
  signed: Signed;
  controller: AbortController;
}

class Index<Key> extends Map<Key, Set<Watcher>> {
  add(key: Key, watcher: Watcher): void {
    this.set(key, (this.get(key) ?? new Set<Watcher>()).add(watcher));
  }

  remove(key: Key, watcher: Watcher): void {
    const watchers = this.get(key);
    if (watchers?.delete(watcher) && watchers.size === 0) this.delete(key);
  }
}

/** Files each watch under the entries that could revoke it and the second it ends in. One timer serves all. */
export class Watches {
  readonly #all = new Set<Watcher>();
  readonly #byName = new Index<string>();
  readonly #bySecond = new Index<number>();
  /** No watch is filed under this second or an earlier one. */
  #swept = Infinity;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly checker: Checker,
    private readonly now: () => number,
    private readonly link: Link | undefined,
  ) {}

  add(signed: Signed): { signal: AbortSignal; stop: () => void } {
    const watcher = { signed, controller: new AbortController() };
    const second = this.#lastSecond(watcher);
    this.#all.add(watcher);
    for (const name of namesFor(signed.claims)) this.#byName.add(name, watcher);
    this.#bySecond.add(second, watcher);
    this.#swept = Math.min(this.#swept, second - 1);
    this.#arm();
    return { signal: watcher.controller.signal, stop: () => this.#remove(watcher) };
  }

  recheckCoveredBy(entries: readonly Entry[]): void {
    for (const { name } of entries) this.#recheck(this.#byName.get(name));
  }

  recheckAll(): void {
    this.#recheck(this.#all);
  }

  endIfStale(): void {
    const stale = this.link?.staleness();
    if (stale) for (const watcher of [...this.#all]) this.#end(watcher, stale);
  }

  #recheck(watchers: Iterable<Watcher> = [], now = this.now()): void {
    for (const watcher of [...watchers]) {
      const refusal = this.checker.refusal(watcher.signed, now);
      if (refusal) this.#end(watcher, refusal);
    }
  }

  #end(watcher: Watcher, reason: TokenError): void {
    if (!this.#all.has(watcher)) return; // another watch's listener has stopped it
    this.#remove(watcher);
    watcher.controller.abort(reason);
  }

  #remove(watcher: Watcher): void {
    this.#all.delete(watcher);
    for (const name of namesFor(watcher.signed.claims)) this.#byName.remove(name, watcher);
    this.#bySecond.remove(this.#lastSecond(watcher), watcher);
  }

  #lastSecond({ signed }: Watcher): number {
    return Math.ceil(this.checker.endMs(signed.claims) / 1000);
  }

  /** Waking at every second, not at the next expiry, also notices a step of the clock. */
  #arm(): void {
    if (this.#timer || this.#all.size === 0) return;
    const delay = Math.min(1000 - (this.now() % 1000), Math.max(this.link?.freshForMs ?? Infinity, 0) + 1);
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      this.#tick();
      this.#arm();
    }, delay).unref();
  }

  #tick(): void {
    const now = this.now();
    const second = Math.floor(now / 1000);
    const passed = Math.max(second - this.#swept, 0);
    const due =
      passed > this.#bySecond.size
        ? [...this.#bySecond.keys()].filter((end) => end <= second)
        : Array.from({ length: passed }, (_, i) => second - i);
    this.#swept = second;
    for (const end of due) this.#recheck(this.#bySecond.get(end), now);
    this.endIfStale();
  }
}
