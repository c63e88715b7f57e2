package com.wonlycloud.ams;

/** What a token's holder may do. */
public enum Attitude {
  /** The least that any token allows. */
  READ,
  /** Includes {@link #READ}. */
  WRITE
}
