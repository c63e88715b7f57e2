package com.wonlycloud.ams;

import java.nio.charset.StandardCharsets;
import java.time.Instant;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.stream.Stream;

/** A token whose signature, issuer, audience and shape were good. It holds no verdict that can change. */
record Signed(String kid, long notBefore, Claims claims) {
  private static final int VERSION = 1;
  private static final Set<String> JOSE_ALGORITHMS = Set.of("ES256", "ES384", "ES512", "EdDSA",
      "HS256", "HS384", "HS512", "PS256", "PS384", "PS512", "RS256", "RS384", "RS512");

  /** Reads no claim before the signature has been verified. */
  static Signed parse(String token, Map<String, Key> keys, Config config) throws RefusedException {
    String[] parts = token.split("\\.", 4);
    require(parts.length == 3, "it is malformed; a JWT is three base64url parts joined by dots");
    try {
      Key key = keyFor(Json.parse(Bytes.decode(parts[0])), keys);
      byte[] message = (parts[0] + "." + parts[1]).getBytes(StandardCharsets.UTF_8);
      require(key.verifies(message, Bytes.decode(parts[2])), "its signature is wrong");
      Json payload = Json.parse(Bytes.decode(parts[1]));
      return new Signed(key.id(), seconds(payload, "nbf"), claimsOf(payload, config));
    } catch (IllegalArgumentException e) {
      throw RefusedException.invalid("it is malformed"); // the decoder's message can quote the token
    }
  }

  /** Follows RFC 8725: the token picks among our keys, and the key decides the algorithm. */
  private static Key keyFor(Json header, Map<String, Key> keys) throws RefusedException {
    String algorithm = header.string("alg");
    require(JOSE_ALGORITHMS.contains(algorithm), "its algorithm (alg) is none, missing or unknown");
    require(Stream.of("jwk", "jku", "x5c", "x5u").noneMatch(header::mentions),
        "it names its own key (jwk, jku, x5c or x5u)");
    require(!header.mentions("crit"), "it demands an extension (crit)");
    require(!header.mentions("typ") || "JWT".equals(header.string("typ")), "its type (typ) is not JWT");
    require(!header.string("kid").isEmpty(), "it has no key id (kid)");
    Key key = keys.get(header.string("kid"));
    if (key == null) {
      throw RefusedException.unknownKey();
    }
    require(algorithm.equals(key.algorithm()), "its algorithm (alg) is not that of its key");
    return key;
  }

  private static Claims claimsOf(Json p, Config config) throws RefusedException {
    require(p.integer("ver") <= VERSION, "its format (ver) is newer than this verifier; upgrade it");
    require(p.string("iss").equals(config.issuer), "its issuer (iss) is not " + config.issuer);
    Attitude attitude = switch (p.string("attitude")) {
      case "read" -> Attitude.READ;
      case "write" -> Attitude.WRITE;
      default -> throw RefusedException.invalid("its attitude is neither read nor write");
    };
    var c = new Claims(p.string("username"), attitude, p.string("jti"),
        Instant.ofEpochSecond(seconds(p, "iat")), Instant.ofEpochSecond(seconds(p, "exp")), p.integer("epoch"),
        p.string("store"), p.string("owner"), p.string("resource"), p.string("grant"), p.integer("lists_epoch"));
    List<String> audiences = p.isList("aud") ? p.strings("aud") : List.of(p.string("aud"));
    require(audiences.contains(config.audience) || c.shared() && audiences.contains(config.audience + ":shared"),
        "its audience (aud) is not " + config.audience);
    require(p.number("exp") != 0, "it has no expiry (exp)");
    require(!c.id().isEmpty(), "it has no id (jti), so it could not be deleted");
    require(!c.username().isEmpty() && c.username().equals(p.string("sub")),
        "its username is missing or differs from its subject (sub)");
    require(c.owner().isEmpty() != c.shared() && c.resource().isEmpty() != c.shared(),
        "it has only some of owner, resource and grant");
    return c;
  }

  /** Keeps an absurd time absurd, and within what an Instant holds. */
  private static long seconds(Json payload, String name) {
    return (long) Math.min(Math.max(payload.number(name), 0), 1L << 40);
  }

  private static void require(boolean holds, String otherwise) throws RefusedException {
    if (!holds) {
      throw RefusedException.invalid(otherwise);
    }
  }
}
