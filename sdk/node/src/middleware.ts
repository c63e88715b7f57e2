import { givenNeed, type Claims, type Need } from "./claims.js";
import { TokenError } from "./errors.js";
import type { Verifier } from "./verifier.js";

/** The part of a request that is used. Express's and node:http's fit. */
export interface HttpRequest {
  rawHeaders: string[];
}

/** The part of a response that is used. */
export interface HttpResponse {
  writeHead(status: number, headers: Record<string, string>): unknown;
  end(body: string): unknown;
}

const admitted = new WeakMap<HttpRequest, Claims>();

/**
 * Express middleware that lets in only requests whose Bearer token meets the need. The others get
 * 401, 403, or 503 while the verifier is stale. The need may depend on the request.
 */
export function requireToken<Request extends HttpRequest>(
  verifier: Verifier,
  ...rest: [need?: Need | ((request: Request) => Need | Promise<Need>)]
): (request: Request, response: HttpResponse, next: (error?: unknown) => void) => void {
  const need = givenNeed(rest);
  const admit = async (request: Request, token: string) => {
    const found = typeof need === "function" ? await need(request) : need;
    // Wrapped, so that a function found by a look-up of "constructor" is refused, not called.
    admitted.set(request, await verifier.verify(token, () => found));
  };
  return (request, response, next) => {
    const token = bearerToken(request);
    if (!token) {
      refuse(response, 401, 'the request needs one header "Authorization: Bearer TOKEN"', 'Bearer realm="ams"');
      return;
    }
    admit(request, token).then(
      () => next(),
      (error: unknown) => {
        // Express takes some values that are not errors, such as undefined, as leave to go on.
        if (!(error instanceof TokenError)) next(error instanceof Error ? error : new Error("the need failed"));
        else if (error.code === "stale") refuse(response, 503, new TokenError("stale").message);
        else if (error.code === "forbidden") refuse(response, 403, error.message, challenge("insufficient_scope"));
        else refuse(response, 401, error.message, challenge("invalid_token"));
      },
    );
  };
}

/** The claims of the token that `requireToken` let in. It throws on a route without that middleware. */
export function claimsOf(request: HttpRequest): Claims {
  const claims = admitted.get(request);
  if (!claims) throw new Error("this request did not pass requireToken");
  return claims;
}

/** Reads the raw headers, since Node keeps only the first of two, and a proxy may have judged the other. */
function bearerToken({ rawHeaders }: HttpRequest): string | undefined {
  const [value = "", ...others] = rawHeaders.filter((_, i) => i % 2 === 1 && rawHeaders[i - 1]?.toLowerCase() === "authorization");
  return others.length === 0 && /^bearer /i.test(value) ? value.slice("bearer ".length).trim() : undefined;
}

const challenge = (error: string) => `Bearer realm="ams", error="${error}"`;

function refuse(response: HttpResponse, status: number, message: string, authenticate?: string): void {
  const headers = { "Content-Type": "text/plain; charset=utf-8", "X-Content-Type-Options": "nosniff" };
  response.writeHead(status, authenticate ? { ...headers, "WWW-Authenticate": authenticate } : headers);
  response.end(`${message}\n`);
}
