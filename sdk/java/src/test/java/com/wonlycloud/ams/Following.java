package com.wonlycloud.ams;

import static org.junit.Assert.assertThrows;

import java.time.Duration;
import java.time.Instant;
import java.util.concurrent.atomic.AtomicReference;
import org.junit.After;
import org.junit.Rule;

/** The rig of the tests that follow a stand-in. */
abstract class Following {
  @Rule
  public final org.junit.rules.Timeout timeout = org.junit.rules.Timeout.seconds(60);

  final Issuer issuer = new Issuer();
  final StandIn node = new StandIn();
  final AtomicReference<Instant> now = new AtomicReference<>(Issuer.NOW);
  final Config config = new Config("iss", "ams").withClock(now::get);
  Verifier verifier;

  void follow(Config settings) throws RefusedException, InterruptedException {
    node.page("", ",'keys':" + issuer.jwks());
    verifier = Verifier.follow(node.url(), "door", "secret", settings);
    verifier.awaitReady(Duration.ofSeconds(30));
  }

  RefusedException refused(String token) {
    return assertThrows(RefusedException.class, () -> verifier.verify(token, Need.READ));
  }

  @After
  public void stop() {
    if (verifier != null) {
      verifier.close();
    }
    node.close();
  }
}
