import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Verifier } from "../src/index.js";
import { Revocations } from "../src/revocations.js";
import { eventually, following, listen, newSigner, options, page, verdict } from "./kit.js";

test("tokens of an unknown key share one refetch, and the next waits for the cooldown", async (t) => {
  const { verifier, requests, send } = await following(t);
  const [next, stranger] = [await newSigner(), await newSigner()];
  const token = await next.sign();
  const before = requests.length;
  const verdicts = Promise.all(Array.from({ length: 20 }, () => verdict(verifier.verify(token))));
  await eventually(() => requests.length > before);
  assert.equal(requests.at(-1)?.query.get("wait"), "0s");
  await send({ keys: next.jwks });
  assert.deepEqual(new Set(await verdicts), new Set(["ok"]));
  assert.equal(await verdict(verifier.verify(await stranger.sign())), "unknown_key");
  assert.equal(requests.length, before + 2);
});

for (const [what, fields] of [
  ["a newer version", { version: 2 }],
  ["an unknown kind", { entries: [{ kind: "device", id: "d", expires: 1 }] }],
] as const) {
  test(`the cursor never passes ${what}`, async (t) => {
    let now = Date.now();
    const { verifier, requests, send, sign } = await following(t, { now: () => now });
    const cursor = requests.at(-1)?.query.get("cursor");
    now += 301_000;
    await send(fields);
    assert.equal(requests.at(-1)?.query.get("cursor"), cursor);
    await assert.rejects(verifier.verify(await sign()), { code: "stale", message: /upgrade/ });
  });
}

for (const [what, status, body] of [
  ["a failing node", 503, ""],
  ["a node that is never current", 200, page({ current: false })],
  ["a node that ignores wait", 200, page()],
] as const) {
  test(`${what} is asked with pauses`, async (t) => {
    let requests = 0;
    const url = await listen(t, (_, response) => {
      requests++;
      response.writeHead(status).end(body);
    });
    const verifier = Verifier.follow(url, "doorbell", "secret", options);
    t.after(() => verifier.close());
    await eventually(() => requests > 0);
    const start = performance.now();
    await eventually(() => performance.now() - start > 500);
    assert.ok(requests < 10 + (performance.now() - start) / 20, `${requests} requests`);
  });
}

test("a redirect is not followed", async (t) => {
  const paths: string[] = [];
  const url = await listen(t, (request, response) => {
    paths.push(request.url?.split("?")[0] ?? "");
    response.writeHead(307, { location: "/elsewhere" }).end();
  });
  const verifier = Verifier.follow(url, "doorbell", "secret", options);
  t.after(() => verifier.close());
  await eventually(() => paths.length >= 2);
  assert.deepEqual(new Set(paths), new Set(["/v1/revocations"]));
  await assert.rejects(verifier.waitReady(AbortSignal.abort()), { code: "stale", message: /307/ });
});

test("waitReady gives up at once where AMS refuses the service, and on close", async (t) => {
  const refused = Verifier.follow(await listen(t, (_, response) => response.writeHead(401).end()), "doorbell", "wrong", options);
  t.after(() => refused.close());
  await assert.rejects(refused.waitReady(), /role verify/);
  const unanswered = Verifier.follow(await listen(t, () => undefined), "doorbell", "secret", options);
  await Promise.all([assert.rejects(unanswered.waitReady(), { code: "stale" }), unanswered.close()]);
});

test("a JWKS is polled with its ETag, and a dropped key stops verifying", async (t) => {
  const [first, second] = [await newSigner(), await newSigner()];
  let current = { etag: '"1"', jwks: first.jwks };
  let unchanged = 0;
  const url = await listen(t, (request, response) => {
    const same = request.headers["if-none-match"] === current.etag;
    if (same) unchanged++;
    response.writeHead(same ? 304 : 200, { etag: current.etag }).end(same ? "" : JSON.stringify(current.jwks));
  });
  const verifier = Verifier.fromJwks(url, options);
  t.after(() => verifier.close());
  await eventually(() => unchanged > 0);
  const { signal } = await verifier.watch(await first.sign());
  current = { etag: '"2"', jwks: second.jwks };
  await eventually(() => signal.aborted);
  assert.equal(await verdict(verifier.verify(await second.sign())), "ok");
});

test("an entry is dropped only when both clocks have reached its expiry", async () => {
  const claims = { id: "j1", username: "alice", attitude: "read", issuedAt: 0, expiresAt: 9000, epoch: 0 } as const;
  const token = { ...claims, store: "", owner: "", resource: "", grant: "", listsEpoch: 0 };
  for (const [now, pruned, want] of [
    [999, 1000, "revoked"],
    [1000, 999, "revoked"],
    [1000, 1000, undefined],
  ] as const) {
    const list = new Revocations();
    list.add({ name: "token:j1", epoch: 0, expires: 1000 });
    list.add({ name: "token:j1", epoch: 0, expires: 1 });
    list.scope = { stores: [], since: 0, pruned };
    await list.prune(now * 1000);
    assert.equal(list.refusal(token)?.code, want);
  }
});

test("a page counts from when it was asked for, plus the time that AMS held it", async (t) => {
  let now = Date.now();
  const { verifier, requests, send } = await following(t, { now: () => now });
  now += 301_000;
  await send({});
  assert.equal(verifier.ready, false);
  assert.equal(requests.at(-1)?.query.get("wait"), "0s");

  for (const [heldMs, least, most] of [
    [10, 10, 10],
    [-10, 0, 0],
    [3_600_000, 10, 60_000],
  ] as const) {
    const asked = now;
    now += 60_000;
    await sleep(20);
    await send({ held_ms: heldMs });
    const credit = Number(verifier.synced) - asked;
    assert.ok(least <= credit && credit <= most, `${credit} ms for ${heldMs}`);
  }
});

test("a JWKS counts from when it was asked for", async (t) => {
  let now = Date.now();
  const [asked, { jwks }] = [now, await newSigner()];
  const url = await listen(t, (_, response) => {
    now += 301_000;
    response.end(JSON.stringify(jwks));
  });
  const verifier = Verifier.fromJwks(url, { ...options, now: () => now });
  t.after(() => verifier.close());
  await eventually(() => verifier.synced !== undefined);
  assert.deepEqual([Number(verifier.synced), verifier.ready], [asked, false]);
});

test("a clock that is set back does not put off staleness", async (t) => {
  let now = Date.now();
  const { verifier } = await following(t, { now: () => now, maxStalenessMs: 1000 });
  now -= 3_600_000;
  await eventually(() => !verifier.ready);
});

for (const name of ["issuer", "audience"]) {
  test(`another ${name} ends watches and readiness, until AMS has this one again`, async (t) => {
    const { verifier, send, sign } = await following(t, { insecureIgnoreStaleness: true });
    const { signal } = await verifier.watch(await sign());
    await send({ [name]: "other" });
    assert.ok(signal.aborted);
    await assert.rejects(verifier.waitReady(), { code: "stale" });
    await send({ version: 0 });
    await assert.rejects(verifier.verify(await sign()), { code: "stale", message: RegExp(`token.${name} is "other"`) });
    await send({ issuer: options.issuer, audience: options.audience });
    assert.ok(verifier.ready);
  });
}

test("a verifier of shared tokens alone follows a node of the plain audience", async (t) => {
  const { verifier, send } = await following(t, { audience: "ams:shared" });
  await send({ audience: "ams" });
  assert.ok(verifier.ready);
});
