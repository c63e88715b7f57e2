package com.wonlycloud.ams;

import java.math.BigInteger;
import java.security.GeneralSecurityException;
import java.security.KeyFactory;
import java.security.PublicKey;
import java.security.spec.ECPoint;
import java.security.spec.ECPublicKeySpec;
import java.security.spec.InvalidKeySpecException;
import java.security.spec.RSAPublicKeySpec;
import java.security.spec.X509EncodedKeySpec;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.Map;

/** Reads a key set as AMS publishes it, which may be empty. A bad one is an IllegalArgumentException. */
final class Jwks {
  private static final String ED25519_DER_PREFIX = "302a300506032b6570032100";

  private Jwks() {}

  static Map<String, Key> parse(Json set) {
    var keys = new HashMap<String, Key>();
    for (Json jwk : set.objects("keys")) {
      Key key;
      try {
        key = Key.of(publicKey(jwk));
      } catch (GeneralSecurityException e) {
        throw new IllegalArgumentException("a key of the JWKS is unsupported or damaged; " + Key.SUPPORTED, e);
      }
      // One name must never stand for two keys: checked signatures are remembered by it.
      if (differs(jwk, "kid", key.id())) {
        throw new IllegalArgumentException("a kid is not its key's RFC 7638 thumbprint, so AMS did not publish it");
      }
      if (differs(jwk, "alg", key.algorithm()) || differs(jwk, "use", "sig")) {
        throw new IllegalArgumentException("a key of the JWKS is not for " + key.algorithm() + " signatures");
      }
      keys.put(key.id(), key);
    }
    return Map.copyOf(keys);
  }

  private static boolean differs(Json jwk, String name, String want) {
    return !jwk.string(name).isEmpty() && !jwk.string(name).equals(want);
  }

  private static PublicKey publicKey(Json jwk) throws GeneralSecurityException {
    String type = jwk.string("kty");
    String curve = jwk.string("crv");
    byte[] x = Bytes.decode(jwk.string("x"));
    byte[] y = Bytes.decode(jwk.string("y"));
    if ("EC".equals(type) && "P-256".equals(curve) && x.length == 32 && y.length == 32) {
      var point = new ECPoint(new BigInteger(1, x), new BigInteger(1, y));
      return KeyFactory.getInstance("EC").generatePublic(new ECPublicKeySpec(point, Key.P256));
    }
    if ("OKP".equals(type) && "Ed25519".equals(curve) && x.length == 32) {
      byte[] der = HexFormat.of().parseHex(ED25519_DER_PREFIX + HexFormat.of().formatHex(x));
      return KeyFactory.getInstance("Ed25519").generatePublic(new X509EncodedKeySpec(der));
    }
    if ("RSA".equals(type)) {
      return KeyFactory.getInstance("RSA").generatePublic(new RSAPublicKeySpec(
          new BigInteger(1, Bytes.decode(jwk.string("n"))), new BigInteger(1, Bytes.decode(jwk.string("e")))));
    }
    throw new InvalidKeySpecException("unknown type or size of key");
  }
}
