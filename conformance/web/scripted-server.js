// The server of the scripted conversations, as a `fetch`. ../vectors/README.md has their format.

import assert from "node:assert/strict";
import { createCipheriv, createHash, createHmac, randomBytes } from "node:crypto";

export const NONCE = "ab".repeat(16);

const sha256 = (text) => createHash("sha256").update(text).digest("hex");

/** Seals as a server does, with Node's own cryptography. */
export function seal(nonce, data, head, body) {
  const iv = randomBytes(12);
  const cipher = createCipheriv("aes-256-gcm", createHmac("sha256", nonce).update("answer").digest(), iv);
  cipher.setAAD(Buffer.from(data));
  const sealed = [cipher.update(`${JSON.stringify(head)}\n${body ?? ""}`), cipher.final(), cipher.getAuthTag()];
  return Buffer.concat([iv, ...sealed]).toString("base64url");
}

const failedConnection = (code) => new TypeError("fetch failed", { cause: Object.assign(new Error(code), { code }) });

export class ScriptedServer {
  trips = [];
  answers = [];
  /** The proof of each context's first copy. */
  firstProofs = new Map();
  /** The last copy of the present call, which the next must equal. */
  lastCopy;
  #contexts = 0;
  #userOfBook = [];

  constructor(settings, clock) {
    this.settings = { ahead: 0, dateAhead: 0, lifetime: 300, failsAsks: 0, breaksAsks: 0, pagesOf: {}, ...settings };
    this.clock = clock;
  }

  get now() {
    return Math.floor(this.clock.real) + this.settings.ahead * 1000;
  }

  async fetch(url, init) {
    const request = { url, ...init, body: Buffer.from(init.body ?? "").toString() };
    const isAsk = url.pathname === "/ash/context";
    const { status, headers = {}, body = null, connection } = isAsk ? this.#issue(request) : this.#answer(request);
    if (connection === "refused") throw failedConnection("ECONNREFUSED");
    if (connection === "broken") throw failedConnection("ECONNRESET");
    headers.date = new Date(this.now + this.settings.dateAhead * 1000).toUTCString();
    headers["content-length"] = body?.length ?? 0;
    const cutOff = () => new ReadableStream({ pull: (stream) => stream.error(failedConnection("ECONNRESET")) });
    return new Response(connection === "cut" ? cutOff() : init.method === "HEAD" ? null : body, { status, headers });
  }

  #issue({ headers, body }) {
    const { settings } = this;
    const wantsBook = body.length > 0 && JSON.parse(body).book === true;
    this.trips.push(wantsBook ? "ask+book" : "ask");
    if (settings.breaksAsks-- > 0) return { connection: "broken" };
    if (settings.failsAsks-- > 0) return { status: 503 };
    if (wantsBook && settings.objectsToBook) return { status: settings.objectsToBook };
    const context = { contextId: `c${++this.#contexts}`, nonce: NONCE, keepsAnswer: settings.keepsAnswers };
    if (wantsBook && settings.book) {
      const number = this.#userOfBook.push(settings.userHeader && headers.get(settings.userHeader));
      const times = { issuedAt: this.now, expiresAt: this.now + settings.lifetime * 1000 };
      const id = `ashb_${String(number).padStart(32, "0")}`;
      context.book = { id, key: NONCE + NONCE, pages: 1024, ...times, covers: ["* /api/*"], ...settings.book };
    }
    return { status: 200, body: JSON.stringify(context) };
  }

  #answer(request) {
    const { headers, body } = request;
    const id = headers.get("x-ash-context-id");
    const [label, ahead] = [id.replace(/^ashb_0*/, "b"), headers.get("x-ash-ts") - this.now / 1000];
    const answer = this.answers.shift() ?? this.#unscripted(label, ahead, headers);
    const trip = id !== label && ahead > 0 ? `${label} signed ahead` : label;
    const copy = { id, text: JSON.stringify([...headers, body]) };
    const hasChanged = this.lastCopy?.id === id && this.lastCopy.text !== copy.text;
    this.lastCopy = answer.status === 482 ? undefined : copy;
    this.trips.push(answer.connection === "refused" ? "refused" : hasChanged ? `${label} changed` : trip);
    if (!this.firstProofs.has(id)) this.firstProofs.set(id, headers.get("x-ash-proof"));

    this.clock.pass(answer);
    Object.assign(this.settings, answer.then);
    return { ...this.#render(answer, request), connection: answer.connection };
  }

  #unscripted(label, ahead, headers) {
    const { pagesOf, userHeader } = this.settings;
    const [book, page] = label.split(".");
    if (page && userHeader && this.#userOfBook[book.slice(1) - 1] !== headers.get(userHeader)) {
      return { status: 461, error: "ASH_BINDING_MISMATCH", unused: "own" };
    }
    if (Math.abs(ahead) > 30) return pagesOf[book] ?? { status: 482, header: "ASH_TIMESTAMP_INVALID" };
    return pagesOf[book] ?? { status: 200, verified: true };
  }

  #render(answer, request) {
    const { status, header, error, verified, retryAfter, pending, storeAgeMs, kept, message = "no" } = answer;
    const id = request.headers.get("x-ash-context-id");
    const headers = {
      ...(header && { "x-ash-error": header }),
      ...(verified && status >= 400 && { "x-ash-verified": "1" }),
      ...(retryAfter && { "retry-after": String(retryAfter) }),
      ...(error && { "content-type": "application/json" }),
    };
    if (!error) return { status, headers, body: verified && status !== 204 ? "done" : null };
    const unused = { own: id, other: `${id}1` }[answer.unused];
    const json = { error, message, unused, pending, storeAgeMs, answer: kept && this.#seal(answer, request) };
    return { status, headers, body: JSON.stringify(json) };
  }

  #seal({ kept, sealedFor }, request) {
    const { url, method, headers: sent } = request;
    const id = sent.get("x-ash-context-id");
    const nonce = id.startsWith("ashb_")
      ? createHmac("sha256", NONCE + NONCE)
          .update(id)
          .digest("hex")
      : NONCE;
    let hash = sent.get("x-ash-body-hash");
    if (sent.has("x-ash-scope-hash")) hash = sha256(JSON.stringify({ amount: JSON.parse(request.body).amount }));
    else if (sent.has("x-ash-chain-hash") && !request.body) hash = sha256("{}");
    if (sealedFor) hash = sha256(sealedFor);
    assert.equal(url.search, "", "the script seals only for paths");

    const { status, headers, body } = this.#render(kept, request);
    const { bodyOmitted } = kept;
    const head = { status, headers: Object.entries(headers), proof: this.firstProofs.get(id), bodyOmitted };
    return seal(nonce, `${id}|${method}|${url.pathname}||${hash}`, head, bodyOmitted ? "" : body);
  }
}
