import { compactVerify } from "jose";
import type { Claims } from "./claims.js";
import { invalid, TokenError } from "./errors.js";
import { Fields } from "./json.js";
import type { Key, Ring } from "./keys.js";

/** A token whose signature, issuer, audience and shape were good. */
export interface Signed {
  kid: string;
  notBefore: number;
  claims: Claims;
}

const CLAIMS_VERSION = 1;
const ALGORITHMS = /^(EdDSA|[EHPR]S(256|384|512))$/;

const malformed = () => invalid("it is malformed; a JWT is three base64url parts joined by dots");

/** Reads no claim before the signature has been verified. */
export async function parse(token: string, keys: Ring, issuer: string, audience: string): Promise<Signed> {
  const [header, payload, signature, extra] = token.split(".", 4);
  if (header === undefined || payload === undefined || signature === undefined || extra !== undefined) throw malformed();
  const key = keyFor(decodeObject(header), keys);
  try {
    decode(signature);
    await compactVerify(token, key.object, { algorithms: [key.alg] });
  } catch {
    throw invalid("its signature is wrong");
  }
  const fields = decodeObject(payload);
  return { kid: key.kid, notBefore: seconds(fields, "nbf"), claims: claimsOf(fields, issuer, audience) };
}

/** Node's decoder skips what it does not understand, which would give one token many spellings. */
function decode(segment: string): Buffer {
  const bytes = Buffer.from(segment, "base64url");
  if (bytes.toString("base64url") !== segment) throw malformed();
  return bytes;
}

function decodeObject(segment: string): Fields {
  return Fields.parse(decode(segment).toString(), malformed);
}

function seconds(payload: Fields, name: string): number {
  return Math.floor(Math.min(Math.max(payload.number(name), 0), 2 ** 40));
}

/** Follows RFC 8725: the token picks among our keys, and the key decides the algorithm. */
function keyFor(header: Fields, keys: Ring): Key {
  const alg = header.string("alg");
  const kid = header.string("kid");
  const has = (name: string) => header.raw(name) !== undefined;
  if (alg.toLowerCase() === "none") throw invalid("it is not signed (alg none)");
  if (!ALGORITHMS.test(alg)) throw invalid("its algorithm (alg) is missing or unknown");
  if (["jwk", "jku", "x5c", "x5u"].some(has)) throw invalid("it names its own key (jwk, jku, x5c or x5u)");
  if (has("crit")) throw invalid("it demands an extension (crit)");
  if (has("typ") && header.raw("typ") !== "JWT") throw invalid("its type (typ) is not JWT");
  if (!kid) throw invalid("it has no key id (kid)");
  const key = keys.get(kid);
  if (!key) throw new TokenError("unknown_key");
  if (alg !== key.alg) throw invalid(`its algorithm is ${alg}, and its key's is ${key.alg}`);
  return key;
}

function claimsOf(payload: Fields, issuer: string, audience: string): Claims {
  if (payload.integer("ver") > CLAIMS_VERSION) throw invalid("its format (ver) is newer than this verifier; upgrade it");
  const attitude = payload.string("attitude");
  if (attitude !== "read" && attitude !== "write") throw invalid("its attitude is neither read nor write");
  const claims: Claims = {
    username: payload.string("username"),
    attitude,
    issuedAt: seconds(payload, "iat"),
    expiresAt: seconds(payload, "exp"),
    id: payload.string("jti"),
    epoch: payload.integer("epoch"),
    store: payload.string("store"),
    owner: payload.string("owner"),
    resource: payload.string("resource"),
    grant: payload.string("grant"),
    listsEpoch: payload.integer("lists_epoch"),
  };
  const sharing = [claims.owner, claims.resource, claims.grant];
  const shared = sharing.some(Boolean);
  const audiences = typeof payload.raw("aud") === "string" ? [payload.string("aud")] : payload.strings("aud");
  if (payload.string("iss") !== issuer) throw invalid(`its issuer (iss) is not "${issuer}"`);
  if (!audiences.includes(audience) && !(shared && audiences.includes(`${audience}:shared`))) {
    throw invalid(`its audience (aud) is not "${audience}"`);
  }
  if (payload.number("exp") === 0) throw invalid("it has no expiry (exp)");
  if (!claims.id) throw invalid("it has no id (jti), so it could not be deleted");
  if (!claims.username || payload.string("sub") !== claims.username) {
    throw invalid("its username is missing or differs from its subject (sub)");
  }
  if (shared && !sharing.every(Boolean)) throw invalid("it has only some of owner, resource and grant");
  return Object.freeze(claims);
}
