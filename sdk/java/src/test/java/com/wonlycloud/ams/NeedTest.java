package com.wonlycloud.ams;

import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertThrows;
import static org.junit.Assert.assertTrue;

import java.time.InstantSource;
import java.util.List;
import org.junit.Test;

/** What becomes of a demand that a failed look-up left empty. */
public final class NeedTest {
  private final Issuer issuer = new Issuer();
  private final Verifier verifier = Verifier.fromKeys(Issuer.json(issuer.jwks()),
      new Config("iss", "ams").withClock(InstantSource.fixed(Issuer.NOW)));

  @Test
  public void anEmptyOwnerOrResourceRefusesEveryToken() throws Exception {
    Need open = Need.WRITE.withPlain(Need.Plain.READ);
    for (Need need : List.of(open.withResource("lock").withOwner(""), open.withOwner("").withResource("lock"),
        open.withResource("").withOwner("user-a"), Need.WRITE.withResource(""),
        Need.READ.withOwner(""), Need.READ.withResource(""),
        Need.READ.withResource("").withPlain(Need.Plain.ALLOW), Need.READ.withResource("").withOwner("user-a"))) {
      for (String token : List.of(issuer.plain("a"), issuer.shared("a", "g"))) {
        var e = assertThrows(need.toString(), RefusedException.class, () -> verifier.verify(token, need));
        assertEquals(Refusal.FORBIDDEN, e.refusal());
        assertTrue(e.getMessage(), e.getMessage().endsWith("is missing"));
      }
    }
  }
}
