package com.wonlycloud.ams;

import java.math.BigInteger;
import java.security.AlgorithmParameters;
import java.security.GeneralSecurityException;
import java.security.PublicKey;
import java.security.Signature;
import java.security.interfaces.ECPublicKey;
import java.security.interfaces.EdECPublicKey;
import java.security.interfaces.RSAPublicKey;
import java.security.spec.ECFieldFp;
import java.security.spec.ECGenParameterSpec;
import java.security.spec.ECParameterSpec;
import java.util.Arrays;
import java.util.stream.Stream;

/** A public key, its RFC 7638 thumbprint, and the one algorithm that it is used with. */
record Key(String id, String algorithm, PublicKey publicKey) {
  static final String SUPPORTED = "use P-256 (ES256), Ed25519 (EdDSA) or RSA of 2048 bits or more (RS256)";
  static final ECParameterSpec P256 = p256();

  static Key of(PublicKey key) {
    if (key instanceof ECPublicKey ec && isOnP256(ec)) {
      return named(key, "ES256", "{\"crv\":\"P-256\",\"kty\":\"EC\",\"x\":\"%s\",\"y\":\"%s\"}",
          Bytes.unsigned(ec.getW().getAffineX(), 32), Bytes.unsigned(ec.getW().getAffineY(), 32));
    }
    if (key instanceof EdECPublicKey ed && "Ed25519".equals(ed.getParams().getName())) {
      byte[] der = key.getEncoded();
      return named(key, "EdDSA", "{\"crv\":\"Ed25519\",\"kty\":\"OKP\",\"x\":\"%s\"}",
          Bytes.encode(Arrays.copyOfRange(der, der.length - 32, der.length)));
    }
    if (key instanceof RSAPublicKey rsa && rsa.getModulus().bitLength() >= 2048
        && rsa.getPublicExponent().bitLength() <= 32) {
      return named(key, "RS256", "{\"e\":\"%s\",\"kty\":\"RSA\",\"n\":\"%s\"}",
          Bytes.unsigned(rsa.getPublicExponent()), Bytes.unsigned(rsa.getModulus()));
    }
    throw new IllegalArgumentException("a key is weak, damaged or unsupported; " + SUPPORTED);
  }

  boolean verifies(byte[] message, byte[] signature) {
    return switch (algorithm) {
      case "ES256" -> isInRange(signature) && verifies("SHA256withECDSAinP1363Format", message, signature);
      case "EdDSA" -> signature.length == 64 && verifies("Ed25519", message, signature);
      default -> verifies("SHA256withRSA", message, signature);
    };
  }

  private boolean verifies(String scheme, byte[] message, byte[] signature) {
    try {
      Signature check = Signature.getInstance(scheme);
      check.initVerify(publicKey);
      check.update(message);
      return check.verify(signature);
    } catch (GeneralSecurityException e) {
      return false;
    }
  }

  /** Checks r and s here, since JDKs before 17.0.3 take zeros for a signature of anything (CVE-2022-21449). */
  static boolean isInRange(byte[] signature) {
    return signature.length == 64 && Stream.of(0, 32).map(at -> new BigInteger(1, signature, at, 32))
        .allMatch(half -> half.signum() > 0 && half.compareTo(P256.getOrder()) < 0);
  }

  private static Key named(PublicKey key, String algorithm, String jwk, Object... members) {
    return new Key(Bytes.sha256(jwk.formatted(members)), algorithm, key);
  }

  /** The JDK makes a key of any two numbers. */
  private static boolean isOnP256(ECPublicKey key) {
    var curve = P256.getCurve();
    BigInteger p = ((ECFieldFp) curve.getField()).getP();
    BigInteger x = key.getW().getAffineX();
    BigInteger y = key.getW().getAffineY();
    return key.getParams().getCurve().equals(curve) && x.max(y).compareTo(p) < 0
        && y.pow(2).mod(p).equals(x.pow(3).add(curve.getA().multiply(x)).add(curve.getB()).mod(p));
  }

  private static ECParameterSpec p256() {
    try {
      AlgorithmParameters parameters = AlgorithmParameters.getInstance("EC");
      parameters.init(new ECGenParameterSpec("secp256r1"));
      return parameters.getParameterSpec(ECParameterSpec.class);
    } catch (GeneralSecurityException e) {
      throw new IllegalStateException("this JDK has no P-256", e);
    }
  }
}
