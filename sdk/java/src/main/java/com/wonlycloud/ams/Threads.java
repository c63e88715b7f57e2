package com.wonlycloud.ams;

import java.lang.System.Logger;
import java.lang.System.Logger.Level;

/** What the verifier's background threads share. */
final class Threads {
  private static final Logger LOG = System.getLogger(Verifier.class.getName());

  private Threads() {}

  static Thread daemon(Runnable job, String name) {
    var thread = new Thread(job, name);
    thread.setDaemon(true);
    return thread;
  }

  /** Never throws, since a logger that fails, say for lack of memory, must not end the thread. */
  static void log(Level level, String message, Throwable cause) {
    try {
      LOG.log(level, message, cause);
    } catch (RuntimeException | Error e) {
      // There is nowhere left to report it.
    }
  }
}
