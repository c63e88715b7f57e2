package com.wonlycloud.ams;

import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertFalse;
import static org.junit.Assert.assertThrows;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.time.Instant;
import java.time.InstantSource;
import java.util.List;
import java.util.Locale;
import java.util.stream.Stream;
import org.junit.Test;
import org.junit.runner.RunWith;
import org.junit.runners.Parameterized;

/** The cases that the verifiers of all languages pass. */
@RunWith(Parameterized.class)
public final class SharedCasesTest {
  private final Json c;

  public SharedCasesTest(String name, Json c) {
    this.c = c;
  }

  @Parameterized.Parameters(name = "{0}")
  public static List<Object[]> cases() throws IOException {
    String file = "{\"cases\":" + Files.readString(Path.of("../testdata/cases.json")) + "}";
    var cases = Json.parse(file.getBytes(StandardCharsets.UTF_8)).objects("cases");
    assertFalse(cases.isEmpty());
    return cases.stream().map(c -> new Object[] {c.string("name"), c}).toList();
  }

  @Test(timeout = 60_000)
  public void givesTheVerdict() throws Exception {
    Config config = new Config("https://ams.example", "ams").withLeeway(Duration.ofSeconds(c.integer("leeway")))
        .withClock(InstantSource.fixed(Instant.ofEpochSecond(c.integer("now"))));
    byte[] keys = c.string("keys").getBytes(StandardCharsets.UTF_8);
    if ("bad_keys".equals(c.string("verdict"))) {
      assertThrows(IllegalArgumentException.class, () -> Verifier.fromKeys(keys, config));
    } else if (c.has("pages")) {
      try (var node = new StandIn()) {
        node.script.addAll(c.strings("pages"));
        try (var verifier = Verifier.follow(node.url(), "door", "secret", config)) {
          node.awaitRequests(c.strings("pages").size() + 1);
          judge(verifier);
        }
      }
    } else {
      judge(Verifier.fromKeys(keys, config));
    }
  }

  private void judge(Verifier verifier) {
    String token = c.string("token");
    try {
      Claims got = verifier.verify(token, c.has("door") ? doorOf(c.object("door")) : needOf(c.object("need")));
      assertEquals(c.string("verdict"), "ok");
      assertEquals(Stream.of("username", "attitude", "owner", "resource").map(c.object("claims")::string).toList(),
          List.of(got.username(), got.attitude().name().toLowerCase(Locale.ROOT), got.owner(), got.resource()));
    } catch (RefusedException e) {
      assertEquals(e.getMessage(), c.string("verdict"), Probe.verdict(e));
      assertEquals(c.string("return_string"), e.refusal().returnString());
      assertFalse(token.length() > 20 && e.getMessage().contains(token));
    }
  }

  private static Need doorOf(Json door) {
    return Need.door(door.has("lock") ? door.string("lock") : null, door.has("owner") ? door.string("owner") : null);
  }

  private static Need needOf(Json need) {
    String attitude = need.string("attitude").toUpperCase(Locale.ROOT);
    String plain = need.string("plain").toUpperCase(Locale.ROOT);
    return new Need(attitude.isEmpty() ? Attitude.READ : Attitude.valueOf(attitude), need.string("resource"),
        need.string("owner"), plain.isEmpty() ? Need.Plain.REFUSE : Need.Plain.valueOf(plain));
  }
}
