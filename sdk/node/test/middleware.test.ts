import assert from "node:assert/strict";
import { once } from "node:events";
import { get, type IncomingMessage } from "node:http";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import express, { type Request } from "express";
import { claimsOf, requireToken, type Need } from "../src/index.js";
import { following, listen, shared } from "./kit.js";

test("Express routes answer as RFC 6750 says", async (t) => {
  let now = Date.now();
  const { verifier, sign } = await following(t, { now: () => now });
  const app = express().set("env", "test");
  app.get("/status", requireToken(verifier), (request, response) => response.send(claimsOf(request).username));
  app.get(
    "/doors/:door",
    requireToken(verifier, (request: Request<{ door: string }>) => ({ resource: request.params.door })),
    (request, response) => response.send(claimsOf(request).owner),
  );
  app.get("/broken", requireToken(verifier, () => Promise.reject(new Error("no database"))), (_, response) => response.send("in"));
  const needs: Record<string, Need> = { open: {} };
  const lookUp = (request: Request<{ id: string }>) => needs[request.params.id] as Need;
  app.get("/needs/:id", requireToken(verifier, lookUp), (_, response) => response.send("in"));
  app.get("/unset", requireToken(verifier, needs.unset), (_, response) => response.send("in"));
  const url = await listen(t, app);
  const ask = async (path: string, ...values: string[]) => {
    const headers = ["Host", "door.test", ...values.flatMap((value) => ["Authorization", value])];
    const [response] = (await once(get(url + path, { headers }), "response")) as [IncomingMessage];
    return `${response.statusCode ?? 0} ${response.headers["www-authenticate"] ?? "-"} ${await text(response)}`;
  };
  const [plain, guest] = [`bearer ${await sign()}`, `Bearer ${await sign(shared)}`];

  assert.equal(await ask("/status", plain), "200 - alice");
  assert.equal(await ask("/doors/lock", guest), "200 - bob");
  assert.match(await ask("/doors/gate", guest), /^403 .*insufficient_scope/);
  assert.match(await ask("/status", guest), /^403 /);
  assert.match(await ask("/status", `Bearer ${await sign({ exp: 1 })}`), /^401 .*invalid_token/);
  for (const values of [[], [plain, plain], ["Basic abc"], ["Bearer "]]) {
    assert.match(await ask("/status", ...values), /^401 Bearer realm="ams" the request needs/);
  }
  assert.match(await ask("/broken", plain), /^500 /);
  assert.equal(await ask("/needs/open", plain), "200 - in");
  for (const path of ["/needs/unknown", "/needs/__proto__", "/needs/constructor", "/unset"]) {
    assert.match(await ask(path, plain), /^403 /, path);
  }
  now += 301_000;
  assert.equal(await ask("/status", plain), "503 - cannot verify tokens: not up to date with AMS\n");
});
