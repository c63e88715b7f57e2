import { setTimeout as sleep } from "node:timers/promises";
import { checkUrl, get } from "./http.js";
import { Fields } from "./json.js";
import { notJwks, parseJwks, type Ring } from "./keys.js";
import type { Round } from "./link.js";
import { Moment } from "./moment.js";
import type { Settings } from "./options.js";

/** Lets a dropped key stop verifying within a second. */
const POLL_MS = 750;

export function jwksRound(url: string, settings: Settings, take: (keys: Ring) => void): Round {
  checkUrl(url);
  let etag: string | null = null;
  let first = true;
  return async (signal, urgent) => {
    if (!urgent && !first) await sleep(POLL_MS, undefined, { signal });
    first = false;
    const asked = new Moment(settings.now);
    const answer = await get(settings.fetch, url, etag ? { "if-none-match": etag } : {}, 0, signal);
    if (answer.status === 304 && etag) return asked;
    if (answer.status !== 200) throw new Error(`the JWKS has HTTP status ${answer.status}`);
    take(parseJwks(Fields.parse(answer.body, notJwks)));
    etag = answer.etag;
    return asked;
  };
}
