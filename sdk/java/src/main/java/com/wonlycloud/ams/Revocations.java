package com.wonlycloud.ams;

import java.time.Instant;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;

/** The feed's entries and scope. One thread writes, and any may read. */
final class Revocations {
  /** How long AMS keeps an entry after the expiry of its last token. */
  private static final long KEPT_SECONDS = 360;

  private final Map<Page.Subject, Page.Entry> entries = new ConcurrentHashMap<>();
  private volatile Page.Scope scope;

  /** Removes nothing, so a node that has lost an entry cannot make a follower forget it. */
  void add(List<Page.Entry> added) {
    added.forEach(entry -> entries.merge(entry.subject(), entry, Page.Entry::merge));
  }

  /** Replaces the scope, and returns whether tokens of some store may have fallen out of it. */
  boolean setScope(Page.Scope next) {
    Page.Scope old = scope;
    scope = next;
    return old == null || next.since() > old.since() || !next.stores().containsAll(old.stores());
  }

  /** Drops no more than AMS has, so that a step of this machine's clock loses no entry. */
  void prune(Instant now) {
    long until = Math.min(now.getEpochSecond(), scope == null ? Long.MAX_VALUE : scope.pruned());
    entries.values().removeIf(entry -> entry.expires() <= until);
  }

  void check(Claims claims) throws RefusedException {
    for (Page.Subject subject : Page.Subject.of(claims)) {
      Page.Entry entry = entries.get(subject);
      if (entry != null && entry.covers(claims)) {
        throw new RefusedException(Refusal.REVOKED, "token was deleted");
      }
    }
    Page.Scope s = scope;
    if (s == null) {
      return;
    }
    String store = claims.store();
    if (store.isEmpty() ? claims.issuedAt().getEpochSecond() < s.since() : !s.stores().contains(store)) {
      throw new RefusedException(Refusal.REVOKED,
          "token was deleted, or may have been: the store that would know is gone; ask for a new one");
    }
    if (claims.expiresAt().getEpochSecond() + KEPT_SECONDS <= s.pruned()) {
      throw new RefusedException(Refusal.EXPIRED, "token has expired by the store's clock");
    }
  }
}
