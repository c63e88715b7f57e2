import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test, type TestContext } from "node:test";
import { doorNeed, Verifier, type Need, type Options } from "../src/index.js";
import { eventually, listen, options } from "./kit.js";

/** See sdk/testdata/README.md. */
interface Case {
  name: string;
  now: number;
  leeway?: number;
  keys?: string;
  pages?: string[];
  token: string;
  need: Need;
  door?: { lock: string | null; owner: string | null };
  verdict: string;
  return_string?: string;
  claims?: Record<string, string>;
}

const cases = JSON.parse(readFileSync(join(__dirname, "../../../testdata/cases.json"), "utf8")) as Case[];
assert.ok(cases.length > 0);

/** Returns a verifier that has taken every page, or has refused one. */
async function follow(t: TestContext, pages: string[], settings: Options): Promise<Verifier> {
  let asked = 0;
  let refused = false;
  const url = await listen(t, (_, response) => {
    const body = pages[asked++];
    if (refused || body === undefined) response.writeHead(503).end();
    else response.end(body);
  });
  const logger = { info() {}, warn: () => (refused = true) };
  const verifier = Verifier.follow(url, "doorbell", "secret", { ...settings, logger });
  t.after(() => verifier.close());
  await eventually(() => refused);
  return verifier;
}

for (const c of cases) {
  test(c.name, async (t) => {
    const settings = { ...options, issuer: "https://ams.example", leewayMs: (c.leeway ?? 0) * 1000, now: () => c.now * 1000 };
    if (c.verdict === "bad_keys") {
      assert.throws(() => Verifier.fromKeys(c.keys ?? "", settings), /key|JWKS|PEM/);
      return;
    }
    const verifier = c.keys === undefined ? await follow(t, c.pages ?? [], settings) : Verifier.fromKeys(c.keys, settings);
    const need = c.door ? doorNeed(c.door.lock, c.door.owner) : c.need;
    const watch = async () => (await verifier.watch(c.token, need)).claims;
    // The second check finds the signature remembered.
    for (const check of [() => verifier.verify(c.token, need), watch]) {
      if (c.verdict === "ok") {
        const { username, attitude, owner, resource } = await check();
        assert.deepEqual({ username, attitude, owner, resource }, { owner: "", resource: "", ...c.claims });
      } else {
        await assert.rejects(check, { code: c.verdict, returnString: c.return_string });
      }
    }
  });
}
