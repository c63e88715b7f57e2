package com.wonlycloud.ams;

import jakarta.servlet.Filter;
import jakarta.servlet.FilterChain;
import jakarta.servlet.ServletException;
import jakarta.servlet.ServletRequest;
import jakarta.servlet.ServletResponse;
import jakarta.servlet.http.HttpServletRequest;
import jakarta.servlet.http.HttpServletResponse;
import java.io.IOException;
import java.util.Collections;
import java.util.List;
import java.util.Objects;
import java.util.function.Function;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/**
 * A Jakarta servlet filter that lets in only requests whose Bearer token meets a need. The others get 401, 403,
 * or 503 while the verifier is stale. No other class needs the servlet API.
 */
public final class BearerFilter implements Filter {
  private static final String CLAIMS = Claims.class.getName();
  private static final String REALM = "Bearer realm=\"ams\"";
  private static final Pattern BEARER = Pattern.compile("(?i)Bearer \\s*(\\S.*)");

  private final Verifier verifier;
  private final Function<HttpServletRequest, Need> need;

  /**
   * Demands the same of every request.
   *
   * @param verifier the verifier, which stays the caller's to close
   * @param need the demand
   */
  public BearerFilter(Verifier verifier, Need need) {
    this(verifier, request -> need);
  }

  /**
   * Demands what depends on the request, such as a resource in its path.
   *
   * @param verifier the verifier, which stays the caller's to close
   * @param need gives a request's demand
   */
  public BearerFilter(Verifier verifier, Function<HttpServletRequest, Need> need) {
    this.verifier = Objects.requireNonNull(verifier);
    this.need = Objects.requireNonNull(need);
  }

  /**
   * {@return the claims of the token that the filter let in}
   *
   * @param request the request
   * @throws IllegalStateException if it did not pass through the filter
   */
  public static Claims claims(ServletRequest request) {
    if (request.getAttribute(CLAIMS) instanceof Claims claims) {
      return claims;
    }
    throw new IllegalStateException("the request has passed no BearerFilter; check the filter's mapping");
  }

  @Override
  public void doFilter(ServletRequest request, ServletResponse response, FilterChain chain)
      throws IOException, ServletException {
    var in = (HttpServletRequest) request;
    var out = (HttpServletResponse) response;
    List<String> headers = Collections.list(in.getHeaders("Authorization"));
    Matcher bearer = BEARER.matcher(headers.size() == 1 ? headers.get(0).strip() : "");
    if (!bearer.matches()) {
      refuse(out, 401, REALM, "the request needs one header \"Authorization: Bearer TOKEN\"");
      return;
    }
    try {
      request.setAttribute(CLAIMS, verifier.verify(bearer.group(1), need.apply(in)));
    } catch (RefusedException e) {
      switch (e.refusal()) {
        // The cause of staleness can name internal addresses.
        case STALE -> refuse(out, 503, null, "cannot verify tokens: not up to date with AMS");
        case FORBIDDEN -> refuse(out, 403, REALM + ", error=\"insufficient_scope\"", e.getMessage());
        default -> refuse(out, 401, REALM + ", error=\"invalid_token\"", e.getMessage());
      }
      return;
    }
    chain.doFilter(request, response);
  }

  private static void refuse(HttpServletResponse out, int status, String challenge, String why) throws IOException {
    out.setStatus(status);
    if (challenge != null) {
      out.setHeader("WWW-Authenticate", challenge);
    }
    out.setContentType("text/plain; charset=utf-8");
    out.getWriter().println(why);
  }
}
