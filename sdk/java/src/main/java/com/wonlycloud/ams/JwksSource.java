package com.wonlycloud.ams;

import java.io.IOException;
import java.net.URI;
import java.net.http.HttpRequest;
import java.time.Duration;

/** Polls a JWKS with its ETag. */
final class JwksSource implements Link.Source {
  /** Lets a dropped key stop verifying within a second. */
  private static final long POLL_MILLIS = 750;

  private final URI address;
  private final Checker checker;
  private final Watches watches;
  private String etag = "";
  private boolean asked;

  JwksSource(String url, Checker checker, Watches watches) {
    this.address = Round.address(url);
    this.checker = checker;
    this.watches = watches;
  }

  @Override
  public boolean ask(Round round, boolean urgent) throws IOException, InterruptedException {
    if (asked && !urgent) {
      round.pause(POLL_MILLIS);
    }
    asked = true;
    var request = HttpRequest.newBuilder(address);
    if (!etag.isEmpty()) {
      request.header("If-None-Match", etag);
    }
    Round.Answer answer = round.get(request, Duration.ZERO);
    if (answer.status() == 304 && !etag.isEmpty()) {
      return true;
    }
    if (answer.status() != 200) {
      throw new IOException("the JWKS has HTTP status " + answer.status());
    }
    if (checker.setKeys(Jwks.parse(Json.parse(answer.body())))) {
      watches.reviewAll();
    }
    etag = answer.headers().firstValue("ETag").orElse("");
    return true;
  }
}
