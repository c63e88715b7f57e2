package com.wonlycloud.ams;

import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertFalse;
import static org.junit.Assert.assertThrows;
import static org.junit.Assert.assertTrue;

import java.security.KeyPairGenerator;
import java.security.PublicKey;
import java.util.Arrays;
import java.util.Base64;
import java.util.HexFormat;
import java.util.List;
import java.util.Set;
import org.junit.Test;

/** What the verifier checks for itself, whatever the JDK does. */
public final class KeyTest {
  @Test
  public void deeplyNestedJsonIsRefusedLikeAnyOtherJunk() {
    byte[] nested = Issuer.json("[".repeat(200_000));
    assertThrows(IllegalArgumentException.class, () -> Json.parse(nested));
  }

  @Test
  public void bothHalvesOfAnEcdsaSignatureMustBeInRange() {
    String one = "%064x".formatted(1);
    assertTrue(Key.isInRange(HexFormat.of().parseHex(one + one)));
    for (String bad : List.of("%064x".formatted(0), "%064x".formatted(Key.P256.getOrder()), "")) {
      for (String signature : List.of(bad + bad, one + bad, bad + one)) {
        assertFalse(signature, Key.isInRange(HexFormat.of().parseHex(signature)));
      }
    }
  }

  @Test
  public void pkcs1AndPkixGiveTheSameKey() throws Exception {
    var generator = KeyPairGenerator.getInstance("RSA");
    generator.initialize(2048);
    PublicKey key = generator.generateKeyPair().getPublic();
    byte[] der = key.getEncoded();
    assertEquals(Set.of(Key.of(key).id()), KeyFile.parse(pem("PUBLIC KEY", der)).keySet());
    assertEquals(Set.of(Key.of(key).id()),
        KeyFile.parse(pem("RSA PUBLIC KEY", Arrays.copyOfRange(der, 24, der.length))).keySet());
    assertThrows(IllegalArgumentException.class, () -> KeyFile.parse(pem("PRIVATE KEY", der)));
  }

  private static byte[] pem(String type, byte[] der) {
    return Issuer.json("-----BEGIN %1$s-----\n%2$s\n-----END %1$s-----\n"
        .formatted(type, Base64.getMimeEncoder().encodeToString(der)));
  }
}
