// Calls that must work in every runtime. This file runs inside the runtime, and imports nothing.
// The API is that of api.js, whose gateway does to a request what its `fault` parameter says.

export const EXPECTED = {
  json: [200, '{"b":1.50,"a":"é€😀"}', 2],
  "a page of a book": [200, "{}", 1],
  "a read with a query": 200,
  form: "b=2&a=1%201",
  bytes: [0, 255, 128, 10],
  "no content": 204,
  chain: 200,
  "a lost answer": [200, '{"lost":"é"}', true],
  "a refusal": [460, "ASH_PROOF_INVALID", false],
  "an expired token": [401, false],
  "an idempotent call whose book is gone": [200, '{"key":"k"}'],
  "an abort before the call": ["AbortError", false],
  "an abort during the call": ["AbortError", true],
};

/** Gives what came of each case, to be compared with `EXPECTED`. `options` are those of `createFetch`. */
export async function runCases({ createFetch, mayHaveRun }, api, options) {
  const signedFetch = createFetch(options);
  const post = (path, body, init) =>
    signedFetch(api + path, { method: "POST", headers: { "content-type": "application/json" }, body, ...init });
  const failure = (error) => [error?.name, mayHaveRun(error)];

  const cases = {
    async json() {
      const response = await post("/api/echo", '{"b":1.50,"a":"é€😀"}');
      return [response.status, await response.text(), response.roundTrips];
    },
    async "a page of a book"() {
      const response = await post("/api/echo", "{}");
      return [response.status, await response.text(), response.roundTrips];
    },
    "a read with a query": async () => (await signedFetch(`${api}/api/echo?b=%C3%A9&a=1`)).status,
    form: async () => (await post("/api/echo", new URLSearchParams("b=2&a=1+1"), { headers: {} })).text(),
    async bytes() {
      const init = { method: "PUT", headers: { "content-type": "application/octet-stream" } };
      const response = await post("/api/echo", new Uint8Array([0, 255, 128, 10]), init);
      return [...new Uint8Array(await response.arrayBuffer())];
    },
    "no content": async () => (await signedFetch(`${api}/api/work?status=204`, { method: "DELETE" })).status,
    async chain() {
      const order = await post("/api/orders", '{"amount":5,"currency":"EUR","items":[{"price":1},{"price":4}]}');
      return (await post("/api/checkout", "{}", { ash: { after: order.receipt } })).status;
    },
    async "a lost answer"() {
      const response = await post("/api/echo?fault=lose-answer", '{"lost":"é"}');
      return [response.status, await response.text(), response.replayed];
    },
    async "a refusal"() {
      const response = await post("/api/echo?fault=change-body", '{"a":1}', { ash: { books: false } });
      return [response.status, (await response.json()).error, mayHaveRun(response)];
    },
    async "an expired token"() {
      const headers = { "content-type": "application/json", authorization: "Bearer expired" };
      const response = await post("/api/echo", "{}", { headers });
      return [response.status, mayHaveRun(response)];
    },
    async "an idempotent call whose book is gone"() {
      const response = await post("/api/echo?fault=forget-context", '{"key":"k"}', { ash: { idempotent: true } });
      return [response.status, await response.text()];
    },
    "an abort before the call"() {
      const controller = new AbortController();
      controller.abort();
      return post("/api/echo", "{}", { signal: controller.signal }).then(() => "resolved", failure);
    },
    async "an abort during the call"() {
      const controller = new AbortController();
      const call = post("/api/echo?fault=hang", "{}", { signal: controller.signal }).then(() => "resolved", failure);
      await Promise.race([call, fetch(`${api}/until-a-request-hangs`)]);
      controller.abort();
      return call;
    },
  };

  const outcomes = {};
  for (const [name, run] of Object.entries(cases)) outcomes[name] = await run().catch((error) => String(error));
  return outcomes;
}
