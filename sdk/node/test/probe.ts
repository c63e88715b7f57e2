// The probe that sdk/testdata/README.md describes.
import { createInterface } from "node:readline";
import { Verifier } from "../src/index.js";
import { codeOf, verdict } from "./kit.js";

const { AMS_URL = "", AMS_SERVICE_NAME = "", AMS_SERVICE_SECRET = "", AMS_ISSUER = "", AMS_MAX_STALENESS } = process.env;
const verifier = Verifier.follow(AMS_URL, AMS_SERVICE_NAME, AMS_SERVICE_SECRET, {
  issuer: AMS_ISSUER,
  audience: "ams",
  maxStalenessMs: Number(AMS_MAX_STALENESS) * 1000,
});

async function obey(line: string): Promise<void> {
  const [command, id = "", token, resource] = line.trim().split(" ");
  const need = resource ? { resource } : {};
  const watch = async () => {
    const { signal } = await verifier.watch(token, need);
    signal.addEventListener("abort", () => console.log(`${id}-ended`, codeOf(signal.reason)));
  };
  console.log(id, await verdict(command === "watch" ? watch() : verifier.verify(token, need)));
}

createInterface({ input: process.stdin })
  .on("line", (line) => void obey(line))
  .on("close", () => void verifier.close());
