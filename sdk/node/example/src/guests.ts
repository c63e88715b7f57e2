import { doorNeed, TokenError, type Verifier } from "@wonlycloud/ams-verifier";
import type { Exchange } from "./exchange.js";

const KEEP_REFUSAL_MS = 5000;

/**
 * Admits guests who have only a plain token, by AMS's lists.
 *
 * Every exchange counts against the guest's issue limit, even a refused one, and needs AMS. So a shared
 * token is cached until it ends, also across connections, and a refusal for a few seconds.
 */
export class Guests {
  readonly #cache = new Map<string, Promise<string>>();

  constructor(
    private readonly verifier: Verifier,
    private readonly exchange: Exchange,
  ) {}

  /** Rejects with a `TokenError` unless the owner lets the holder of this verified plain token unlock. */
  async admit(plain: string, door: string, owner: string): Promise<void> {
    const key = JSON.stringify([plain, door, owner]);
    const forget = () => this.#cache.delete(key);
    let shared = this.#cache.get(key);
    if (!shared) {
      shared = this.#fetch(plain, door, owner, forget);
      this.#cache.set(key, shared);
      shared.catch((error: unknown) => {
        if (error instanceof TokenError && error.code === "forbidden") setTimeout(forget, KEEP_REFUSAL_MS);
        else forget();
      });
    }
    await this.verifier.verify(await shared, doorNeed(door, owner)).catch(blameTheGrant);
  }

  async #fetch(plain: string, door: string, owner: string, forget: () => void): Promise<string> {
    const shared = await this.exchange(plain, door, owner);
    const { signal } = await this.verifier.watch(shared, doorNeed(door, owner)).catch(blameTheGrant);
    if (signal.aborted) blameTheGrant(signal.reason);
    signal.addEventListener("abort", () => {
      forget();
      console.log(`a guest's access to ${door} ended`);
    });
    console.log(`admitted a guest to ${door}`);
    return shared;
  }
}

/** The app never saw the shared token, so its end must not be reported as that of the app's own token. */
function blameTheGrant(error: unknown): never {
  throw error instanceof TokenError && error.code !== "stale" ? new TokenError("forbidden") : error;
}
