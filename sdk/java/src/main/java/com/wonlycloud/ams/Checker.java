package com.wonlycloud.ams;

import java.time.Duration;
import java.time.Instant;
import java.util.LinkedHashMap;
import java.util.Map;

/** The one verification path, with the keys and the revocations that it judges by. */
final class Checker {
  private static final int MAX_TOKEN_LENGTH = 8 << 10;
  private static final int REMEMBERED_TOKENS = 1 << 16;
  private static final Duration MAX_LIFE = Duration.ofDays(30).plus(Config.MAX_LEEWAY);

  final Revocations revocations = new Revocations();
  private final Config config;
  /** Keyed by the SHA-256 of the whole token, with the least recently used first. */
  private final Map<String, Signed> seen = new LinkedHashMap<>(16, 0.75f, true);
  private volatile Map<String, Key> keys;

  Checker(Config config, Map<String, Key> keys) {
    this.config = config;
    this.keys = keys;
  }

  /** Replaces the keys, and returns whether one was withdrawn. */
  boolean setKeys(Map<String, Key> next) {
    boolean withdrawn = !next.keySet().containsAll(keys.keySet());
    keys = next;
    return withdrawn;
  }

  Signed check(String token) throws RefusedException {
    if (token == null || token.length() > MAX_TOKEN_LENGTH) {
      throw RefusedException.invalid("it is missing, or longer than 8 KiB");
    }
    String sum = Bytes.sha256(token);
    Signed signed;
    synchronized (seen) {
      signed = seen.get(sum);
    }
    if (signed == null) {
      signed = Signed.parse(token, keys, config);
      synchronized (seen) {
        seen.put(sum, signed);
        if (seen.size() > REMEMBERED_TOKENS) {
          seen.remove(seen.keySet().iterator().next());
        }
      }
    }
    judge(signed);
    return signed;
  }

  /** Checks all that can change in a token's life. */
  void judge(Signed signed) throws RefusedException {
    Claims claims = signed.claims();
    Instant now = config.clock.instant();
    if (!keys.containsKey(signed.kid())) {
      throw RefusedException.unknownKey();
    }
    if (!now.isBefore(end(claims))) {
      throw new RefusedException(Refusal.EXPIRED, "token has expired: at " + claims.expiresAt());
    }
    if (signed.notBefore() > now.plus(config.leeway).getEpochSecond()) {
      throw RefusedException.invalid("it is not valid yet (nbf)");
    }
    if (claims.issuedAt().isAfter(now.plus(Config.MAX_LEEWAY))) {
      throw RefusedException.invalid("it was issued in the future (iat); check the clocks");
    }
    if (claims.expiresAt().isAfter(now.plus(MAX_LIFE))) {
      // It would outlive the entry that revokes its user.
      throw RefusedException.invalid("it lives longer than 30 days (exp)");
    }
    revocations.check(claims);
  }

  /** A shared token gets no leeway: it must not outlast its grant. */
  private Instant end(Claims claims) {
    return claims.shared() ? claims.expiresAt() : claims.expiresAt().plus(config.leeway);
  }
}
