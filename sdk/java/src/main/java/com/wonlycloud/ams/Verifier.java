package com.wonlycloud.ams;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.time.Instant;
import java.util.Map;
import java.util.Objects;
import java.util.Optional;

/**
 * Checks AMS tokens from memory, and is safe for concurrent use. Prefer {@link #follow}: a verifier made in
 * any other way accepts a deleted token until it expires. Bad settings or keys are an IllegalArgumentException.
 */
public final class Verifier implements AutoCloseable {
  private final Checker checker;
  private final Watches watches;
  /** Null where the keys are fixed. */
  private final Link link;

  private Verifier(Config config, Map<String, Key> keys, Link link) {
    this.checker = new Checker(Objects.requireNonNull(config), keys);
    this.watches = new Watches(checker, link);
    this.link = link;
  }

  /**
   * Follows the feed, and so learns of deletions and rotations as they happen.
   *
   * @param internalUrl the URL of AMS's {@code internal_listen}
   * @param service the name of a service with the role {@code verify}
   * @param secret that service's secret
   * @param config the settings
   * @return a verifier that starts in the background: see {@link #awaitReady}
   */
  public static Verifier follow(String internalUrl, String service, String secret, Config config) {
    var v = new Verifier(config, Map.of(), new Link(config));
    v.link.start(new FeedSource(internalUrl, service, secret, config, v.checker, v.watches));
    return v;
  }

  /**
   * Polls a JWKS, and so learns of rotations and of no deletion.
   *
   * @param url the URL of AMS's {@code /.well-known/jwks.json}
   * @param config the settings
   * @return a verifier that starts in the background: see {@link #awaitReady}
   */
  public static Verifier fromJwks(String url, Config config) {
    var v = new Verifier(config, Map.of(), new Link(config));
    v.link.start(new JwksSource(url, config.clock, v.checker, v.watches));
    return v;
  }

  /**
   * {@return a verifier that uses no network, and so learns of no deletion and no rotation}
   *
   * @param data public keys in PEM, or a JWKS
   * @param config the settings
   */
  public static Verifier fromKeys(byte[] data, Config config) {
    return new Verifier(config, KeyFile.parse(data), null);
  }

  /**
   * {@return a verifier as from <code>fromKeys</code>, with the contents of a file}
   *
   * @param path the file, which is read once
   * @param config the settings
   * @throws IOException if it cannot be read
   */
  public static Verifier fromFile(Path path, Config config) throws IOException {
    return fromKeys(Files.readAllBytes(path), config);
  }

  /**
   * Answers from memory, except that a token of an unknown key makes it ask AMS for the keys and block for up
   * to 2 s: one request that all callers share, at most every 5 s.
   *
   * @param token the token; null is invalid
   * @param need what is demanded of it
   * @return its claims
   * @throws RefusedException unless it is valid and meets the need
   */
  public Claims verify(String token, Need need) throws RefusedException {
    return check(token, need).claims();
  }

  /**
   * Verifies a token as {@link #verify} does, and then watches for its end.
   *
   * @param token the token
   * @param need what is demanded of it
   * @return a watch, which holds memory until the token ends or it is closed
   * @throws RefusedException unless the token is valid and meets the need
   */
  public Watch watch(String token, Need need) throws RefusedException {
    return watches.add(check(token, need));
  }

  /** {@return whether tokens can be judged, for a readiness check} */
  public boolean isReady() {
    return link == null || link.isReady();
  }

  /**
   * Waits until tokens can be judged.
   *
   * @param timeout how long to wait
   * @throws RefusedException with the cause after the timeout, or at once where AMS refuses the service or
   *     has another issuer or audience
   * @throws InterruptedException if the thread is interrupted
   */
  public void awaitReady(Duration timeout) throws RefusedException, InterruptedException {
    if (link != null) {
      link.awaitReady(timeout);
    }
  }

  /** {@return when the verifier was last known to be up to date with AMS, if ever} */
  public Optional<Instant> synced() {
    return link == null ? Optional.empty() : link.synced();
  }

  /**
   * Stops all requests to AMS, and ends the threads of the HTTP client unless it came from the settings. The
   * verifier then goes stale as in an outage, which ends its watches.
   */
  @Override
  public void close() {
    if (link != null) {
      link.close();
    }
  }

  private Signed check(String token, Need need) throws RefusedException {
    if (link != null) {
      link.requireReady();
    }
    Signed signed;
    try {
      signed = checker.check(token);
    } catch (RefusedException e) {
      if (link == null || e.refusal() != Refusal.UNKNOWN_KEY) {
        throw e;
      }
      link.refetch();
      link.requireReady();
      signed = checker.check(token);
    }
    need.check(signed.claims());
    return signed;
  }
}
