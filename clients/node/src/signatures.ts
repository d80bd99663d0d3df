// Verifies Standard Webhooks signatures: `v1` is HMAC-SHA256, and `v1a` is Ed25519.

import { createHmac, createPublicKey, timingSafeEqual, verify } from "node:crypto";

// A rotation sends two. The limit bounds the work that a forged request can cause.
const MAX_SIGNATURES = 8;

interface Check {
  version: string;
  passes(content: Uint8Array, signature: Uint8Array): boolean;
}

export class Verifier {
  readonly #checks: Check[];

  constructor(secrets: string | readonly string[]) {
    const given = typeof secrets === "string" ? [secrets] : secrets;
    if (!given?.length) throw new TypeError("A receiver needs the webhook's secret or public key.");
    this.#checks = given.map(checkFor);
  }

  verify(content: Uint8Array, header: string): boolean {
    return header.split(" ", MAX_SIGNATURES).some((offered) => {
      const [version, text = ""] = offered.split(",");
      const signature = Buffer.from(text, "base64");
      return this.#checks.some((each) => each.version === version && each.passes(content, signature));
    });
  }
}

function checkFor(secret: string): Check {
  const [, prefix, text = ""] = /^(whsec|whpk)_([A-Za-z0-9+/]+)=*$/.exec(secret?.trim()) ?? [];
  const key = Buffer.from(text, "base64");
  if (prefix === "whsec" && key.length > 0) {
    return {
      version: "v1",
      passes(content, signature) {
        const expected = createHmac("sha256", key).update(content).digest();
        return signature.length === expected.length && timingSafeEqual(signature, expected);
      },
    };
  }
  if (prefix === "whpk" && key.length === 32) {
    const jwk = { kty: "OKP", crv: "Ed25519", x: key.toString("base64url") };
    const publicKey = createPublicKey({ key: jwk, format: "jwk" });
    return {
      version: "v1a",
      passes: (content, signature) => verify(null, content, publicKey, signature),
    };
  }
  throw new TypeError("A secret is `whsec_` and base64, and a public key is `whpk_` and base64.");
}
