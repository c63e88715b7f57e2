import { EventEmitter, once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { asError, TokenError } from "./errors.js";
import type { Moment } from "./moment.js";
import type { Settings } from "./options.js";

const REFETCH_COOLDOWN_MS = 5000;
const REFETCH_WAIT_MS = 2000;
const FIRST_RETRY_MS = 50;
const MAX_RETRY_MS = 1000;

/**
 * Asks AMS once, and says as of when that left the verifier up to date, if it did. That counts from the request,
 * since an answer may lie unread while this process is frozen. Unless it is urgent it may wait for a change first.
 */
export type Round = (signal: AbortSignal, urgent: boolean) => Promise<Moment | undefined>;

/** AMS does not accept the service, so waiting will not help. */
export class RefusedError extends Error {}

/** AMS has another issuer or audience, and so has ended the tokens that this verifier would accept. */
export class MismatchError extends RefusedError {}

/** Runs rounds one after another. Since a refetch is a round too, old keys never overtake newer ones. */
export class Link {
  #synced: Moment | undefined;
  /** Holds until the verifier is up to date again, also while AMS is away. */
  #mismatch: MismatchError | undefined;
  #problem: Error | undefined;
  #closed = false;
  #round = new AbortController();
  #refetch: { at: number; done: Promise<void> } | undefined;
  /** Set while a refetch waits for its round to start. */
  #finishRefetch: (() => void) | undefined;
  readonly #events = new EventEmitter().setMaxListeners(0);
  readonly #running: Promise<void>;

  constructor(
    private readonly settings: Settings,
    ask: Round,
    private readonly endWatches: () => void,
  ) {
    this.#running = this.#run(ask);
  }

  get synced(): Date | undefined {
    return this.#synced && new Date(this.#synced.wall);
  }

  /** How much longer tokens can be judged without a word from AMS; below zero once stale. */
  get freshForMs(): number {
    const { insecureIgnoreStaleness, maxStalenessMs } = this.settings;
    if (!this.#synced || this.#mismatch) return -1;
    return insecureIgnoreStaleness ? Infinity : maxStalenessMs - this.#synced.ageMs;
  }

  staleness(): TokenError | undefined {
    if (this.freshForMs >= 0) return undefined;
    return new TokenError("stale", this.#mismatch?.message ?? this.#problem?.message);
  }

  async waitReady(signal?: AbortSignal): Promise<void> {
    for (let stale = this.staleness(); stale; stale = this.staleness()) {
      if (this.#closed || signal?.aborted || this.#problem instanceof RefusedError) throw stale;
      await once(this.#events, "change", { signal }).catch(() => undefined);
    }
  }

  /** Waits for the latest urgent round, which it starts unless one began within the cooldown. */
  async refetch(): Promise<void> {
    if (this.#closed) return;
    const now = this.settings.steady();
    if (!this.#refetch || (!this.#finishRefetch && now - this.#refetch.at >= REFETCH_COOLDOWN_MS)) {
      const done = new Promise<void>((resolve) => {
        this.#finishRefetch = resolve;
        setTimeout(resolve, REFETCH_WAIT_MS).unref();
      });
      this.#refetch = { at: now, done };
      this.#round.abort();
    }
    await this.#refetch.done;
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#round.abort();
    this.#finishRefetch?.();
    this.#events.emit("change");
    await this.#running;
  }

  async #run(ask: Round): Promise<void> {
    let retryMs = FIRST_RETRY_MS;
    while (!this.#closed) {
      const { signal } = (this.#round = new AbortController());
      const finishRefetch = this.#finishRefetch;
      this.#finishRefetch = undefined;
      // After a failure the first sign of life counts, not the first change.
      const outcome = await ask(signal, finishRefetch !== undefined || retryMs > FIRST_RETRY_MS).catch(asError);
      finishRefetch?.();
      if (!(outcome instanceof Error)) {
        this.#report(outcome, undefined);
        retryMs = FIRST_RETRY_MS;
      } else if (!signal.aborted) {
        this.#report(undefined, outcome);
        await sleep((retryMs / 2) * (1 + Math.random()), undefined, { signal }).catch(() => undefined);
        retryMs = Math.min(2 * retryMs, MAX_RETRY_MS);
      }
    }
  }

  #report(synced: Moment | undefined, problem: Error | undefined): void {
    const { logger } = this.settings;
    const newMismatch = problem instanceof MismatchError && !this.#mismatch;
    if (problem instanceof MismatchError) this.#mismatch = problem;
    if (synced) [this.#synced, this.#mismatch] = [synced, undefined];
    if (problem && (!this.#problem || newMismatch)) logger.warn(`cannot follow AMS; trying again: ${problem.message}`);
    if (!problem && this.#problem) logger.info("in touch with AMS again");
    this.#problem = problem;
    this.#events.emit("change");
    if (newMismatch) this.endWatches();
  }
}
