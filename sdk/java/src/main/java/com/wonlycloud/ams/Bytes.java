package com.wonlycloud.ams;

import java.math.BigInteger;
import java.nio.charset.StandardCharsets;
import java.security.GeneralSecurityException;
import java.security.MessageDigest;
import java.util.Arrays;
import java.util.Base64;

/** The encodings of JOSE. */
final class Bytes {
  private Bytes() {}

  static String encode(byte[] data) {
    return Base64.getUrlEncoder().withoutPadding().encodeToString(data);
  }

  /** Refuses padding and stray bits, which the JDK lets by, so that a token has one spelling. */
  static byte[] decode(String text) {
    byte[] data = Base64.getUrlDecoder().decode(text);
    if (!encode(data).equals(text)) {
      throw new IllegalArgumentException("a value is not base64url");
    }
    return data;
  }

  static String sha256(String text) {
    try {
      return encode(MessageDigest.getInstance("SHA-256").digest(text.getBytes(StandardCharsets.UTF_8)));
    } catch (GeneralSecurityException e) {
      throw new IllegalStateException("this JDK has no SHA-256", e);
    }
  }

  /** Encodes a number that fits in so many bytes, big-endian and without a sign. */
  static String unsigned(BigInteger number, int length) {
    byte[] marked = number.setBit(8 * length).toByteArray();
    return encode(Arrays.copyOfRange(marked, 1, marked.length));
  }

  static String unsigned(BigInteger number) {
    return unsigned(number, (number.bitLength() + 7) / 8);
  }
}
