import { TokenError, type Refusal } from "@wonlycloud/ams-verifier";

const TIMEOUT_MS = 2000;

// Only the first two make the app fetch a new token. That would not help a guest who is off the list.
const refusals = new Map<unknown, Refusal>([["401", "invalid"], ["404", "revoked"], ["403", "forbidden"]]);

/** Trades a plain token for one that the owner shared with write, or rejects with a `TokenError`. */
export type Exchange = (token: string, door: string, owner: string) => Promise<string>;

/** Asks AMS's internal listener, as a service with the role exchange. */
export function exchangeAt(internalUrl: string, service: string, secret: string): Exchange {
  const url = `${internalUrl.replace(/\/+$/, "")}/v1/exchange`;
  const authorization = `Basic ${Buffer.from(`${service}:${secret}`).toString("base64")}`;

  const post = async (body: string) => {
    const headers = { authorization, "content-type": "application/json" };
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    const response = await fetch(url, { method: "POST", headers, body, redirect: "error", signal });
    if (response.status !== 200) throw new Error(`HTTP ${response.status}; has this service the role exchange?`);
    return (await response.json()) as { http_code?: string; token?: string };
  };

  return async (token, resource, owner) => {
    const answer = await post(JSON.stringify({ token, owner, resource, attitude: "write" })).catch((error: unknown) => {
      console.error(`cannot exchange a token: ${String(error)}`);
      throw new TokenError("stale");
    });
    if (answer.http_code === "200" && answer.token) return answer.token;
    throw new TokenError(refusals.get(answer.http_code) ?? "stale");
  };
}
