package com.wonlycloud.ams;

import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertFalse;

import java.time.Duration;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CountDownLatch;
import org.junit.Test;

/** Every way in which a watched token ends. */
public final class WatchTest extends Following {
  private static final Need LOCK = Need.READ.withResource("lock").withPlain(Need.Plain.ALLOW);

  private CompletableFuture<Refusal> watch(String token) throws RefusedException {
    return verifier.watch(token, LOCK).ended().thenApply(RefusedException::refusal).toCompletableFuture();
  }

  @Test
  public void eachKindOfEntryEndsItsTokensAndNoOthers() throws Exception {
    follow(config);
    var bystander = watch(issuer.plain("z"));
    for (List<String> step : List.of(
        List.of(issuer.plain("a"), "{'kind':'token','id':'a','expires':1900000000}"),
        List.of(issuer.plain("b"), "{'kind':'user','id':'user-b','epoch':1,'expires':1900000000}"),
        List.of(issuer.shared("c", "g"), "{'kind':'grant','id':'g','expires':1900000000}"),
        List.of(issuer.shared("d", "h"), "{'kind':'lists','id':'*','epoch':1,'expires':1900000000}"))) {
      var end = watch(step.get(0));
      node.page(step.get(1), "");
      assertEquals(Refusal.REVOKED, end.get());
      assertFalse(bystander.isDone());
    }
    node.page("", ",'scope':{'stores':['another']}");
    assertEquals(Refusal.REVOKED, bystander.get());
  }

  @Test
  public void onlyAPlainTokenGetsLeeway() throws Exception {
    follow(config.withLeeway(Duration.ofSeconds(30)));
    var plain = watch(issuer.plain("a"));
    var shared = watch(issuer.shared("b", "g"));
    now.set(Issuer.NOW.plusSeconds(60));
    assertEquals(Refusal.EXPIRED, shared.get());
    assertFalse(plain.isDone());
    now.set(Issuer.NOW.plusSeconds(90));
    assertEquals(Refusal.EXPIRED, plain.get());
  }

  @Test
  public void theStoresClockEndsAToken() throws Exception {
    follow(config);
    node.page("", ",'scope':{'stores':['s']}");
    node.settle();
    var end = watch(issuer.plain("a"));
    node.page("", ",'scope':{'stores':['s'],'pruned':1800000420}");
    assertEquals(Refusal.EXPIRED, end.get());
  }

  @Test
  public void stalenessEndsOpenWatchesOnly() throws Exception {
    follow(config.withMaxStaleness(Duration.ofSeconds(5)));
    Watch closed = verifier.watch(issuer.plain("a"), LOCK);
    var open = watch(issuer.plain("a"));
    closed.close();
    node.page("{'kind':'novel','id':'a'}", "");
    node.settle();
    now.set(Issuer.NOW.plusSeconds(6));
    assertEquals(Refusal.STALE, open.get());
    assertFalse(closed.ended().toCompletableFuture().isDone());
  }

  @Test
  public void aBlockedListenerStallsNeitherTheFeedNorAnotherListener() throws Exception {
    follow(config);
    var entered = new CountDownLatch(1);
    var release = new CompletableFuture<Void>();
    watch(issuer.plain("a")).thenRun(() -> {
      entered.countDown();
      release.join();
    });
    var other = watch(issuer.plain("b"));
    node.page("{'kind':'token','id':'a','expires':1900000000}", "");
    entered.await();
    node.page("{'kind':'token','id':'b','expires':1900000000}", "");
    assertEquals(Refusal.REVOKED, other.get());
    release.complete(null);
  }
}
