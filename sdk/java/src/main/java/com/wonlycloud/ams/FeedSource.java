package com.wonlycloud.ams;

import java.io.IOException;
import java.net.URI;
import java.net.URLEncoder;
import java.net.http.HttpRequest;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.time.Instant;
import java.util.Base64;
import java.util.concurrent.TimeUnit;

/** Follows the feed by long polls. */
final class FeedSource implements Link.Source {
  private static final long LONG_POLL_MILLIS = 20_000;
  private static final long IDLE_GAP_MILLIS = 100;
  private static final long PRUNE_EVERY_SECONDS = 60;

  private final String address;
  private final String authorization;
  private final Config config;
  private final Checker checker;
  private final Watches watches;
  private String cursor = "";
  private boolean current;
  private long gapMillis;
  private Instant pruned = Instant.EPOCH;

  FeedSource(String url, String service, String secret, Config config, Checker checker, Watches watches) {
    if (service == null || service.isEmpty() || secret == null || secret.isEmpty()) {
      throw new IllegalArgumentException("the feed needs a service's name and secret");
    }
    this.address = Round.address(url).toString().replaceFirst("/+$", "") + "/v1/revocations";
    this.authorization = "Basic "
        + Base64.getEncoder().encodeToString((service + ":" + secret).getBytes(StandardCharsets.UTF_8));
    this.config = config;
    this.checker = checker;
    this.watches = watches;
  }

  @Override
  public boolean ask(Round round, boolean urgent) throws IOException, InterruptedException {
    if (!urgent) {
      round.pause(gapMillis);
    }
    long wait = urgent || !current ? 0
        : Math.min(LONG_POLL_MILLIS, TimeUnit.MILLISECONDS.convert(config.maxStaleness) / 3);
    URI uri = URI.create(address + "?cursor=" + URLEncoder.encode(cursor, StandardCharsets.UTF_8)
        + "&wait=" + (wait == 0 ? "0s" : wait + "ms"));
    long start = System.nanoTime();
    Page page = read(round.get(HttpRequest.newBuilder(uri).header("Authorization", authorization),
        Duration.ofMillis(wait)));
    merge(page);
    // A node that answers at once with no news must not be asked in a tight loop.
    boolean news = page.current() && !current || !page.entries().isEmpty() && !page.cursor().equals(cursor);
    gapMillis = news ? 0 : IDLE_GAP_MILLIS - TimeUnit.NANOSECONDS.toMillis(System.nanoTime() - start);
    cursor = page.cursor();
    current = page.current();
    return current;
  }

  private static Page read(Round.Answer answer) throws IOException {
    return switch (answer.status()) {
      case 200 -> Page.parse(answer.body());
      case 401, 403 -> throw new IOException(Link.REFUSED);
      case 404 -> throw new IOException("there is no feed at this address; use that of AMS's internal_listen");
      default -> throw new IOException("the feed has HTTP status " + answer.status());
    };
  }

  private void merge(Page page) {
    checker.revocations.add(page.entries());
    boolean narrowed = page.scope() != null && checker.revocations.setScope(page.scope());
    boolean withdrawn = page.keys() != null && checker.setKeys(page.keys());
    if (narrowed || withdrawn) {
      watches.reviewAll();
    } else {
      watches.review(page.entries());
    }
    Instant now = config.clock.instant();
    if (Duration.between(pruned, now).abs().getSeconds() >= PRUNE_EVERY_SECONDS) {
      checker.revocations.prune(now);
      pruned = now;
    }
  }
}
