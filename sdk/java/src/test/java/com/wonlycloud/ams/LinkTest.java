package com.wonlycloud.ams;

import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertFalse;
import static org.junit.Assert.assertThrows;
import static org.junit.Assert.assertTrue;

import java.net.http.HttpClient;
import java.time.Duration;
import java.time.Instant;
import java.util.List;
import java.util.Optional;
import java.util.Set;
import java.util.stream.Stream;
import org.junit.Test;

/** How a verifier behaves toward AMS. */
public final class LinkTest extends Following {
  @Test
  public void badSettingsAreRefusedWithoutQuotingThem() {
    HttpClient redirecting = HttpClient.newBuilder().followRedirects(HttpClient.Redirect.NORMAL).build();
    for (Runnable bad : List.<Runnable>of(() -> new Config("", "ams"), () -> config.withHttpClient(redirecting),
        () -> config.withLeeway(Duration.ofSeconds(301)), () -> config.withMaxStaleness(Duration.ofMillis(999)),
        () -> Verifier.follow(node.url(), "door", "", config), () -> Verifier.fromJwks("door:hunter2 x", config))) {
      assertFalse(assertThrows(IllegalArgumentException.class, bad::run).getMessage().contains("hunter2"));
    }
  }

  @Test
  public void wrongCredentialsEndTheWait() {
    node.answer(401, new byte[1]);
    verifier = Verifier.follow(node.url(), "door", "secret", config);
    var e = assertThrows(RefusedException.class, () -> verifier.awaitReady(Duration.ofDays(1)));
    assertTrue(e.getMessage(), e.getMessage().endsWith(Link.REFUSED));
  }

  @Test
  public void aRedirectIsNotFollowed() throws Exception {
    node.answer(302, new byte[1]);
    verifier = Verifier.follow(node.url(), "door", "secret", config);
    node.settle();
    assertFalse(node.requests.contains("/elsewhere"));
    assertEquals(Refusal.STALE, refused(issuer.plain("a")).refusal());
  }

  @Test
  public void anOversizedAnswerIsRefused() throws Exception {
    node.answer(200, new byte[33 << 20]);
    verifier = Verifier.fromJwks(node.url(), config);
    // On a busy machine a request may time out before that much has arrived.
    String message = "";
    for (int attempt = 0; attempt < 30 && !message.contains("32 MiB"); attempt++) {
      node.settle();
      message = refused(issuer.plain("a")).getMessage();
    }
    assertTrue(message, message.contains("32 MiB"));
  }

  @Test
  public void neitherFailuresNorEmptyPagesMakeATightLoop() throws Exception {
    follow(config);
    for (int status : List.of(200, 503)) {
      node.answer(status, Issuer.json("{'version':1,'cursor':'c','entries':[]}"));
      node.requests.clear();
      long start = System.nanoTime();
      Thread.sleep(700);
      int asked = node.requests.size();
      assertTrue(asked + " requests", asked <= 5 + (System.nanoTime() - start) / 100_000_000);
    }
  }

  @Test
  public void unknownKeysShareOneRefetchInFiveSeconds() throws Exception {
    follow(config);
    String token = new Issuer().plain("a");
    for (long want = 2; want <= 3; want++) { // the first request is without a wait too
      Stream.generate(() -> token).limit(20).parallel()
          .forEach(t -> assertEquals(Refusal.UNKNOWN_KEY, refused(t).refusal()));
      node.settle();
      assertEquals(want, node.requests.stream().filter(r -> r.endsWith("wait=0s")).count());
      now.set(now.get().plusSeconds(5));
    }
  }

  @Test
  public void aJwksBringsNewKeysAndWithdrawsOld() throws Exception {
    node.answer(200, Issuer.json(issuer.jwks()));
    verifier = Verifier.fromJwks(node.url(), config);
    verifier.awaitReady(Duration.ofSeconds(30));
    Watch old = verifier.watch(issuer.plain("a"), Need.READ);
    now.set(Issuer.NOW.plusSeconds(1));
    node.settle();
    assertEquals("a 304 counts as word from AMS", Optional.of(now.get()), verifier.synced());
    var next = new Issuer();
    node.answer(200, Issuer.json(next.jwks()));
    assertEquals("b", verifier.verify(next.plain("b"), Need.READ).id());
    assertEquals(Refusal.UNKNOWN_KEY, old.ended().toCompletableFuture().get().refusal());
  }

  @Test
  public void anotherIssuerOrAudienceEndsWatchesAndReadiness() throws Exception {
    follow(config.insecureIgnoreStaleness());
    for (String name : List.of("issuer", "audience")) {
      Watch watch = verifier.watch(issuer.plain("a"), Need.READ);
      node.page("", ",'" + name + "':'other'");
      assertEquals(Refusal.STALE, watch.ended().toCompletableFuture().get().refusal());
      assertThrows(RefusedException.class, () -> verifier.awaitReady(Duration.ofDays(1)));
      node.answer(503, new byte[1]);
      node.settle();
      assertTrue(refused(issuer.plain("a")).getMessage().contains("token." + name + " is \"other\""));
      node.page("", ",'issuer':'iss','audience':'ams'");
      verifier.awaitReady(Duration.ofSeconds(30));
    }
  }

  @Test
  public void aVerifierOfSharedTokensAloneFollowsANodeOfThePlainAudience() throws Exception {
    node.page("", ",'audience':'ams'");
    verifier = Verifier.follow(node.url(), "door", "secret", new Config("iss", "ams:shared"));
    verifier.awaitReady(Duration.ofSeconds(30));
  }

  @Test
  public void eitherClockAgesAMomentAndTheHeldTimeIsBoundedByBoth() {
    var asked = new Moment(now::get, Issuer.NOW, System.nanoTime() - Duration.ofHours(1).toNanos());
    assertTrue("by the monotonic clock", asked.isOlderThan(Duration.ofMinutes(59)));
    now.set(Issuer.NOW.plusSeconds(60));
    assertEquals(Issuer.NOW.plusSeconds(20), asked.plusHeld(Duration.ofSeconds(20)).wall());
    assertEquals(now.get(), asked.plusHeld(Duration.ofDays(1)).wall());
    assertEquals(Issuer.NOW, asked.plusHeld(Duration.ofSeconds(-1)).wall());
    now.set(Issuer.NOW.plus(Duration.ofDays(2)));
    assertTrue("by the wall clock", asked.plusHeld(Duration.ofDays(2)).isOlderThan(Duration.ofDays(1)));
  }

  @Test
  public void anEntryIsDroppedOnlyOnceBothClocksHavePassedIt() throws Exception {
    Claims claims = Verifier.fromKeys(Issuer.json(issuer.jwks()), config).verify(issuer.plain("a"), Need.READ);
    var list = new Revocations();
    list.add(List.of(new Page.Entry(new Page.Subject(Page.Kind.TOKEN, "a"), 0, 100)));
    for (long pruned : List.of(99L, 100L)) {
      list.setScope(new Page.Scope(Set.of("s"), 0, pruned));
      list.prune(Instant.ofEpochSecond(199 - pruned));
      assertThrows(RefusedException.class, () -> list.check(claims));
    }
    list.prune(Instant.ofEpochSecond(100));
    list.check(claims);
  }
}
