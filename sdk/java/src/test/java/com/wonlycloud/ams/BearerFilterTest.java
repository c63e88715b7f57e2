package com.wonlycloud.ams;

import static org.junit.Assert.assertEquals;

import jakarta.servlet.http.HttpServlet;
import jakarta.servlet.http.HttpServletRequest;
import jakarta.servlet.http.HttpServletResponse;
import java.io.IOException;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.util.List;
import org.apache.catalina.Context;
import org.apache.catalina.startup.Tomcat;
import org.junit.After;
import org.junit.Before;
import org.junit.Rule;
import org.junit.Test;
import org.junit.rules.TemporaryFolder;

/** The filter in Tomcat. */
public final class BearerFilterTest extends Following {
  @Rule
  public final TemporaryFolder folder = new TemporaryFolder();

  private final Tomcat tomcat = new Tomcat();
  private final HttpClient client = HttpClient.newHttpClient();

  private static final class Greeter extends HttpServlet {
    private static final long serialVersionUID = 1;

    @Override
    protected void doGet(HttpServletRequest request, HttpServletResponse response) throws IOException {
      response.getWriter().print("hello " + BearerFilter.claims(request).username());
    }
  }

  @Before
  public void start() throws Exception {
    follow(config);
    tomcat.setSilent(true);
    tomcat.setBaseDir(folder.getRoot().getPath());
    tomcat.setPort(0);
    tomcat.getConnector().setProperty("address", "127.0.0.1");
    Context context = tomcat.addContext("", null);
    Tomcat.addServlet(context, "greeter", new Greeter()).addMapping("/*");
    var filter = new BearerFilter(verifier,
        request -> Need.WRITE.withResource(request.getPathInfo().substring(1)).withPlain(Need.Plain.READ));
    context.addServletContainerInitializer(
        (classes, servlets) -> servlets.addFilter("ams", filter).addMappingForUrlPatterns(null, false, "/*"), null);
    tomcat.start();
  }

  @After
  public void stopTomcat() throws Exception {
    tomcat.stop();
    tomcat.destroy();
  }

  private String expect(int status, String challenge, String... authorizations) throws Exception {
    var request = HttpRequest.newBuilder(
        URI.create("http://127.0.0.1:" + tomcat.getConnector().getLocalPort() + "/lock"));
    List.of(authorizations).forEach(value -> request.header("Authorization", value));
    var response = client.send(request.build(), HttpResponse.BodyHandlers.ofString());
    assertEquals(status, response.statusCode());
    assertEquals(challenge, response.headers().firstValue("WWW-Authenticate").orElse(""));
    assertEquals(status == 200, response.body().contains("hello"));
    return response.body().strip();
  }

  @Test
  public void onlyATokenThatMeetsTheNeedReachesTheServlet() throws Exception {
    String good = "bearer " + issuer.plain("a");
    String realm = "Bearer realm=\"ams\"";
    assertEquals("hello user-a", expect(200, "", good));
    expect(401, realm);
    expect(401, realm, good, good);
    expect(401, realm, "Basic YTpi");
    expect(401, realm + ", error=\"invalid_token\"", "Bearer nonsense");
    expect(403, realm + ", error=\"insufficient_scope\"", "Bearer " + issuer.shared("b", "g"));
    node.answer(500, new byte[1]);
    node.settle();
    now.set(Issuer.NOW.plusSeconds(301));
    assertEquals("cannot verify tokens: not up to date with AMS", expect(503, "", good));
  }
}
