package com.wonlycloud.ams;

import java.time.Instant;

/**
 * The contents of a valid token. A string that the token lacks is empty, never null.
 *
 * @param username the holder's phone number
 * @param attitude what the holder may do
 * @param id the {@code jti}
 * @param issuedAt the {@code iat}
 * @param expiresAt the {@code exp}
 * @param epoch orders the token among its user's revocations
 * @param store the store that keeps the token's deletion
 * @param owner who shared the token; AMS does not know whether they own the resource
 * @param resource the one thing that a shared token is good for
 * @param grant the entry of the owner's list that a shared token rests on
 * @param listsEpoch orders a shared token among the losses of access lists
 */
public record Claims(String username, Attitude attitude, String id, Instant issuedAt, Instant expiresAt,
    long epoch, String store, String owner, String resource, String grant, long listsEpoch) {

  /** {@return whether this is a guest's token for one resource} */
  public boolean shared() {
    return !grant.isEmpty();
  }
}
