package com.wonlycloud.ams;

import java.nio.charset.StandardCharsets;
import java.security.GeneralSecurityException;
import java.security.KeyFactory;
import java.security.spec.X509EncodedKeySpec;
import java.util.Base64;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.regex.Pattern;

/** Reads a JWKS, or PKIX and PKCS#1 public keys in PEM. A bad file is an IllegalArgumentException. */
final class KeyFile {
  private static final Pattern BEGIN = Pattern.compile("-----BEGIN");
  private static final Pattern BLOCK = Pattern.compile("-----BEGIN ([A-Z ]+)-----([^-]*)-----END \\1-----");
  private static final String RSA_ALGORITHM_DER = "300d06092a864886f70d0101010500";

  private KeyFile() {}

  static Map<String, Key> parse(byte[] data) {
    String text = new String(data, StandardCharsets.UTF_8).replaceFirst("^\ufeff", "").strip();
    Map<String, Key> keys = text.startsWith("{")
        ? Jwks.parse(Json.parse(text.getBytes(StandardCharsets.UTF_8))) : pem(text);
    if (keys.isEmpty()) {
      throw new IllegalArgumentException("no key found; use what \"ams keys export\" prints, or a JWKS");
    }
    return keys;
  }

  private static Map<String, Key> pem(String text) {
    if (text.contains("PRIVATE KEY-----")) {
      throw new IllegalArgumentException("a verifier takes no private key; use what \"ams keys export\" prints");
    }
    var blocks = BLOCK.matcher(text).results().toList();
    if (blocks.size() != BEGIN.matcher(text).results().count()) {
      throw new IllegalArgumentException("a PEM block is cut off or damaged");
    }
    var keys = new HashMap<String, Key>();
    for (var block : blocks) {
      byte[] der = Base64.getDecoder().decode(block.group(2).replaceAll("\\s", ""));
      if ("EC PARAMETERS".equals(block.group(1))) {
        continue;
      }
      Key key = switch (block.group(1)) {
        case "PUBLIC KEY" -> pkix(der);
        case "RSA PUBLIC KEY" -> pkix(wrapPkcs1(der));
        default -> throw new IllegalArgumentException("a PEM block is not a public key; " + Key.SUPPORTED);
      };
      keys.put(key.id(), key);
    }
    return Map.copyOf(keys);
  }

  private static Key pkix(byte[] der) {
    var failure = new IllegalArgumentException("a public key is unsupported or damaged; " + Key.SUPPORTED);
    for (String type : List.of("EC", "Ed25519", "RSA")) {
      try {
        return Key.of(KeyFactory.getInstance(type).generatePublic(new X509EncodedKeySpec(der)));
      } catch (GeneralSecurityException e) {
        failure.addSuppressed(e);
      }
    }
    throw failure;
  }

  /** The JDK reads only PKIX. Every key that is long enough has lengths of two bytes. */
  private static byte[] wrapPkcs1(byte[] der) {
    return HexFormat.of().parseHex("3082%04x%s0382%04x00%s"
        .formatted(der.length + 20, RSA_ALGORITHM_DER, der.length + 1, HexFormat.of().formatHex(der)));
  }
}
