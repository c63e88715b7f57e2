import { asError } from "./errors.js";

const REQUEST_TIMEOUT_MS = 5000;
const MAX_ANSWER_BYTES = 32 << 20;

export interface Answer {
  status: number;
  etag: string | null;
  body: string;
}

/** Refuses without quoting the URL, which may hold a secret. */
export function checkUrl(address: string): void {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  if (!url || !["http:", "https:"].includes(url.protocol) || url.username || url.password) {
    throw new TypeError("the address of AMS must be a URL that starts with https:// or http://, with no password in it");
  }
}

/** Follows no redirect, since that would send the secret on to wherever the answer points. */
export async function get(
  send: typeof fetch,
  url: string,
  headers: Record<string, string>,
  waitMs: number,
  signal: AbortSignal,
): Promise<Answer> {
  signal.throwIfAborted();
  const request = new AbortController();
  const abort = () => request.abort(new Error("it took too long"));
  const timer = setTimeout(abort, waitMs + REQUEST_TIMEOUT_MS);
  signal.addEventListener("abort", abort);
  try {
    const response = await send(url, { headers, redirect: "manual", signal: request.signal });
    return { status: response.status, etag: response.headers.get("etag"), body: await read(response) };
  } catch (thrown) {
    const error = asError(thrown);
    const { message, name } = asError(error.cause ?? error);
    throw new Error(`no answer: ${message || name}`);
  } finally {
    clearTimeout(timer);
    signal.removeEventListener("abort", abort);
  }
}

async function read(response: Response): Promise<string> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
    size += chunk.length;
    if (size > MAX_ANSWER_BYTES) throw new Error("it is larger than 32 MiB");
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}
