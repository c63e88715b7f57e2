import assert from "node:assert/strict";
import { test } from "node:test";
import type { Watch } from "../src/index.js";
import { codeOf, eventually, following, newSigner, shared } from "./kit.js";

const state = ({ signal }: Watch) => (signal.aborted ? codeOf(signal.reason) : "alive");
const entry = (kind: string, id: string, epoch = 0) => ({ entries: [{ kind, id, epoch, expires: 2 ** 32 }] });
const scope = (fields: object) => ({ scope: { stores: ["s1", "s2"], since: 0, pruned: 0, ...fields } });
const inSeconds = (seconds: number) => Math.floor(Date.now() / 1000) + seconds;

for (const [what, change, want] of [
  ["its deletion", entry("token", "j1"), "revoked"],
  ["its user's revocation", entry("user", "alice", 6), "revoked"],
  ["its grant's removal", entry("grant", "g1"), "revoked"],
  ["the loss of the lists", entry("lists", "*", 1), "revoked"],
  ["the loss of its store", scope({ stores: ["s2"] }), "revoked"],
  ["the store's clock", scope({ pruned: inSeconds(1200) }), "expired"],
] as const) {
  test(`a watch ends with ${what}, and others go on`, async (t) => {
    const { verifier, sign, send } = await following(t);
    await send(scope({}));
    const watch = await verifier.watch(await sign({ ...shared, jti: "j1", epoch: 5, store: "s1" }), { resource: "lock" });
    const other = await verifier.watch(await sign({ epoch: 6, store: "s2", exp: inSeconds(3600) }));
    await send(change);
    assert.deepEqual([state(watch), state(other)], [want, "alive"]);
  });
}

test("a watch outlasts a new key, and ends when its own is withdrawn", async (t) => {
  const { verifier, sign, send, jwk } = await following(t);
  const [watch, next] = [await verifier.watch(await sign()), await newSigner()];
  await send({ keys: { keys: [jwk, next.jwk] } });
  assert.equal(state(watch), "alive");
  await send({ keys: next.jwks });
  assert.equal(state(watch), "unknown_key");
});

test("a watch ends at expiry, with leeway for a plain token only, and when stale", async (t) => {
  let now = Date.now();
  const { verifier, sign } = await following(t, { now: () => now, leewayMs: 30_000 });
  const guest = await verifier.watch(await sign({ ...shared, exp: inSeconds(10) }), { resource: "lock" });
  const plain = await verifier.watch(await sign({ exp: inSeconds(10) }));
  const long = await verifier.watch(await sign());
  for (const [step, watch, want] of [
    [20_000, guest, "expired,alive,alive"],
    [40_000, plain, "expired,expired,alive"],
    [250_000, long, "expired,expired,stale"],
  ] as const) {
    now += step;
    await eventually(() => watch.signal.aborted);
    assert.equal([guest, plain, long].map(state).join(), want);
  }
});

test("a stopped watch is not told, and another of the same token is", async (t) => {
  const { verifier, sign, send } = await following(t);
  const token = await sign({ jti: "j1" });
  const [stopped, kept] = [await verifier.watch(token), await verifier.watch(token)];
  stopped.stop();
  stopped.stop();
  await send(entry("token", "j1"));
  assert.deepEqual([state(stopped), state(kept)], ["alive", "revoked"]);
  await assert.rejects(verifier.watch(token), { code: "revoked" });
});

test("watches share one timer", async (t) => {
  const { verifier, sign } = await following(t);
  const token = await sign();
  await verifier.verify(token);
  const timers = t.mock.method(globalThis, "setTimeout");
  for (let i = 0; i < 100; i++) await verifier.watch(token);
  assert.equal(timers.mock.callCount(), 1);
});
