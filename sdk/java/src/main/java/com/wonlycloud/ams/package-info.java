/** Checks AMS tokens inside a Java service, from memory. Start at {@link com.wonlycloud.ams.Verifier}. */
package com.wonlycloud.ams;
