package com.wonlycloud.ams;

import java.io.IOException;
import java.net.URI;
import java.net.http.HttpRequest;
import java.time.Duration;
import java.time.InstantSource;
import java.util.Optional;

/** Polls a JWKS with its ETag. */
final class JwksSource implements Link.Source {
  /** Lets a dropped key stop verifying within a second. */
  private static final long POLL_MILLIS = 750;

  private final URI address;
  private final InstantSource clock;
  private final Checker checker;
  private final Watches watches;
  private String etag = "";
  private boolean asked;

  JwksSource(String url, InstantSource clock, Checker checker, Watches watches) {
    this.address = Round.address(url);
    this.clock = clock;
    this.checker = checker;
    this.watches = watches;
  }

  @Override
  public Optional<Moment> ask(Round round, boolean urgent) throws IOException, InterruptedException {
    if (asked && !urgent) {
      round.pause(POLL_MILLIS);
    }
    asked = true;
    var request = HttpRequest.newBuilder(address);
    if (!etag.isEmpty()) {
      request.header("If-None-Match", etag);
    }
    Moment sent = Moment.now(clock);
    Round.Answer answer = round.get(request, Duration.ZERO);
    if (answer.status() == 304 && !etag.isEmpty()) {
      return Optional.of(sent);
    }
    if (answer.status() != 200) {
      throw new IOException("the JWKS has HTTP status " + answer.status());
    }
    if (checker.setKeys(Jwks.parse(Json.parse(answer.body())))) {
      watches.reviewAll();
    }
    etag = answer.headers().firstValue("ETag").orElse("");
    return Optional.of(sent);
  }
}
