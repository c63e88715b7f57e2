const answers = {
  invalid: [401, "RETURN_INVALID_TOKEN_STRING", "token is invalid"],
  unknown_key: [401, "RETURN_INVALID_TOKEN_STRING", "token is invalid: its key is unknown or retired"],
  expired: [404, "RETURN_TOKEN_NOT_EXISTS_STRING", "token has expired"],
  revoked: [404, "RETURN_TOKEN_NOT_EXISTS_STRING", "token was deleted"],
  forbidden: [403, "RETURN_PERMISSION_DENIED_STRING", "token does not allow this"],
  stale: [503, "RETURN_SERVICE_UNAVAILABLE_STRING", "cannot verify tokens: not up to date with AMS"],
} as const;

/** Why a token was refused. "stale" says nothing of the token: the verifier is not up to date with AMS. */
export type Refusal = keyof typeof answers;
export type ReturnString = (typeof answers)[Refusal][1];

/** A refusal. Its message never quotes the token, but a stale one's can name internal addresses. */
export class TokenError extends Error {
  override readonly name = "TokenError";
  /** The `http_code` of the app's protocol, which is not the HTTP status of a Bearer route. */
  readonly httpCode: number;
  /** The `return_string` of the app's protocol. */
  readonly returnString: ReturnString;

  constructor(
    readonly code: Refusal,
    why?: string,
  ) {
    const [httpCode, returnString, message] = answers[code];
    super(why ? `${message}: ${why}` : message);
    this.httpCode = httpCode;
    this.returnString = returnString;
  }
}

export function invalid(why: string): TokenError {
  return new TokenError("invalid", why);
}

export function asError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown));
}
