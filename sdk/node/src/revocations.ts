import { setImmediate } from "node:timers/promises";
import type { Claims } from "./claims.js";
import { TokenError } from "./errors.js";

export const MAX_LEEWAY_SECONDS = 300;
/** How long AMS keeps an entry after the expiry of the last token that it covers. */
export const KEEP_SECONDS = MAX_LEEWAY_SECONDS + 60;
const PRUNE_STEP = 4000;

export interface Entry {
  /** The entry's kind and id, as `nameOf` joins them. */
  name: string;
  epoch: number;
  expires: number;
}

/** Which tokens the list can vouch for. It may lack the deletion of any other. */
export interface Scope {
  stores: readonly string[];
  since: number;
  pruned: number;
}

export const nameOf = (kind: string, id: string) => `${kind}:${id}`;
const ALL_LISTS = nameOf("lists", "*");

/** The names of the entries that could revoke a token. */
export function namesFor({ id, username, grant }: Claims): string[] {
  const names = [nameOf("token", id), nameOf("user", username)];
  return grant ? [...names, nameOf("grant", grant), ALL_LISTS] : names;
}

/** Entries are only added, raised or left to expire, so they can come twice and in any order. */
export class Revocations {
  /** While there is none, the list vouches for every token. */
  scope: Scope | undefined;
  readonly #entries = new Map<string, Entry>();

  add(entry: Entry): void {
    const { epoch, expires } = this.#entries.get(entry.name) ?? entry;
    this.#entries.set(entry.name, {
      name: entry.name,
      epoch: Math.max(epoch, entry.epoch),
      expires: Math.max(expires, entry.expires),
    });
  }

  refusal(claims: Claims): TokenError | undefined {
    if (this.#covers(claims)) return new TokenError("revoked");
    if (!this.scope) return undefined;
    const { stores, since, pruned } = this.scope;
    if (claims.store ? !stores.includes(claims.store) : claims.issuedAt < since) {
      return new TokenError("revoked", "or it may have been, and the store that would know is gone; ask for a new one");
    }
    return claims.expiresAt + KEEP_SECONDS <= pruned ? new TokenError("expired", "by the store's clock") : undefined;
  }

  /** Drops no more than AMS has, so that a step of this machine's clock loses no entry. */
  async prune(nowMs: number): Promise<void> {
    const until = Math.min(nowMs / 1000, this.scope?.pruned ?? Infinity);
    let seen = 0;
    for (const { name, expires } of this.#entries.values()) {
      if (expires <= until) this.#entries.delete(name);
      if (++seen % PRUNE_STEP === 0) await setImmediate();
    }
  }

  #covers({ id, username, epoch, grant, listsEpoch }: Claims): boolean {
    if (this.#entries.has(nameOf("token", id)) || this.#epoch(nameOf("user", username)) > epoch) return true;
    return grant !== "" && (this.#entries.has(nameOf("grant", grant)) || this.#epoch(ALL_LISTS) > listsEpoch);
  }

  #epoch(name: string): number {
    return this.#entries.get(name)?.epoch ?? 0;
  }
}
