import { createHash, createPublicKey, type JsonWebKey, type KeyObject } from "node:crypto";
import { Fields } from "./json.js";

export interface Key {
  /** The key's RFC 7638 thumbprint. */
  kid: string;
  /** The one algorithm that it is used with. */
  alg: "ES256" | "EdDSA" | "RS256";
  object: KeyObject;
}

/** Keys by their kid. */
export type Ring = ReadonlyMap<string, Key>;

const SUPPORTED = "use P-256 (ES256), Ed25519 (EdDSA) or RSA of 2048 bits or more (RS256)";
const PEM_BLOCK = /-----BEGIN ([A-Z0-9 ]+)-----[^]*?-----END \1-----/g;
const PEM_TYPES = new Set(["PUBLIC KEY", "RSA PUBLIC KEY", "PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"]);

export const notJwks = () => new Error('not a JWKS: it must be a JSON object with a list of "keys"');

/** Reads a JWKS or every key in PEM. It throws if there is none, or one is encrypted, weak or damaged. */
export function parseKeys(data: string): Ring {
  const text = data.trim();
  const ring = text.startsWith("{") ? parseJwks(Fields.parse(text, notJwks)) : parsePem(text);
  if (ring.size === 0) throw new Error('no key found; give a JWKS, or PEM, which starts with a "-----BEGIN" line');
  return ring;
}

/** A kid must be its key's thumbprint, so that one name can never stand for two keys. */
export function parseJwks(set: Fields): Ring {
  return ringOf(
    set.objects("keys").map((jwk, i) => {
      const members = ["kty", "crv", "x", "y", "n", "e"].map((name) => [name, jwk.string(name)] as const);
      const key = load({ key: Object.fromEntries(members), format: "jwk" });
      if (!["", key.kid].includes(jwk.string("kid"))) {
        throw new Error(`JWKS keys[${i}]: its kid is not its RFC 7638 thumbprint, so AMS did not publish it`);
      }
      if (!["", key.alg].includes(jwk.string("alg")) || !["", "sig"].includes(jwk.string("use"))) {
        throw new Error(`JWKS keys[${i}]: it is not for ${key.alg} signatures`);
      }
      return key;
    }),
  );
}

function parsePem(text: string): Ring {
  const blocks = [...text.matchAll(PEM_BLOCK)];
  if (blocks.length !== text.split("-----BEGIN").length - 1) throw new Error("a PEM block is cut off or damaged");
  const keys = blocks.filter(([, type]) => type !== "EC PARAMETERS");
  return ringOf(
    keys.map(([block, type = ""]) => {
      if (/ENCRYPTED PRIVATE|Proc-Type:.*ENCRYPTED/.test(block)) {
        throw new Error('the key is encrypted; use the output of "ams keys export"');
      }
      if (!PEM_TYPES.has(type)) throw new Error(`unsupported PEM block "${type}"; ${SUPPORTED}`);
      return load(block);
    }),
  );
}

function ringOf(keys: Key[]): Ring {
  return new Map(keys.map((key) => [key.kid, key]));
}

function load(source: string | { key: JsonWebKey; format: "jwk" }): Key {
  let object: KeyObject, jwk: JsonWebKey;
  try {
    object = createPublicKey(source);
    jwk = object.export({ format: "jwk" });
  } catch {
    throw new Error(`unsupported or damaged key; ${SUPPORTED}`);
  }
  const { crv, e, kty, n, x, y } = jwk; // in the order that RFC 7638 hashes them
  const kid = createHash("sha256").update(JSON.stringify({ crv, e, kty, n, x, y })).digest("base64url");
  if (crv === "P-256") return { kid, alg: "ES256", object };
  if (crv === "Ed25519") return { kid, alg: "EdDSA", object };
  const { modulusLength = 0, publicExponent = 0n } = object.asymmetricKeyDetails ?? {};
  if (kty === "RSA" && modulusLength >= 2048 && publicExponent >= 3n) return { kid, alg: "RS256", object };
  throw new Error(`weak or unsupported key; ${SUPPORTED}`);
}
