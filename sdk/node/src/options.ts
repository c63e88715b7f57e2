import { MAX_LEEWAY_SECONDS } from "./revocations.js";

export interface Logger {
  info(message: string): void;
  warn(message: string): void;
}

/** Every default is the safe one. An unknown option is an error, since a misspelt limit would not hold. */
export interface Options {
  /** AMS's setting `token.issuer`. */
  issuer: string;
  /** AMS's setting `token.audience`. */
  audience: string;
  /** Accepts a plain token for this long after its expiry, at most 5 minutes. */
  leewayMs?: number;
  /** How long to go on without hearing from AMS: 5 minutes by default, and at least a second. */
  maxStalenessMs?: number;
  /** Goes on for ever, and so accepts tokens that were deleted while AMS was out of reach. */
  insecureIgnoreStaleness?: boolean;
  /** Reaches AMS, say with a private CA. It must honour `signal` and `redirect`. */
  fetch?: typeof fetch;
  /** Is told when AMS goes out of reach and comes back; `console` by default. */
  logger?: Logger;
  /** The clock, in Unix milliseconds. */
  now?: () => number;
}

export interface Settings extends Required<Options> {
  /** Measures spans, so that a step of the system's clock cannot put off a refetch. */
  steady: () => number;
}

const names: readonly string[] = [
  "issuer", "audience", "leewayMs", "maxStalenessMs", "insecureIgnoreStaleness", "fetch", "logger", "now",
] satisfies (keyof Options)[];

export function settle(options: Options): Settings {
  const unknown = Object.keys(options).find((name) => !names.includes(name));
  if (unknown !== undefined) throw new TypeError(`unknown option ${unknown}; the options are ${names.join(", ")}`);
  const { issuer, audience, leewayMs = 0, maxStalenessMs = 300_000 } = options;
  if (!issuer || !audience) {
    throw new TypeError("issuer and audience are needed; use AMS's token.issuer and token.audience");
  }
  if (!Number.isFinite(leewayMs) || leewayMs < 0 || leewayMs > MAX_LEEWAY_SECONDS * 1000) {
    throw new RangeError("leewayMs must be from 0 to 5 minutes");
  }
  if (!Number.isFinite(maxStalenessMs) || maxStalenessMs < 1000) {
    throw new RangeError("maxStalenessMs must be a second or more");
  }
  return {
    issuer,
    audience,
    leewayMs,
    maxStalenessMs,
    insecureIgnoreStaleness: options.insecureIgnoreStaleness === true,
    fetch: options.fetch ?? fetch,
    logger: options.logger ?? console,
    now: options.now ?? (() => Date.now()),
    steady: options.now ?? (() => performance.now()),
  };
}
