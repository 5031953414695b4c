// Compiles only if the declarations fit the module's documented use.

import {
  AshError,
  ashFetch,
  createAshHeaders,
  createFetch,
  fetchContext,
  mayHaveRun,
} from "../../crates/ash-client/web/ash.js";

try {
  const order = await ashFetch("/api/orders", { method: "POST", json: { amount: 5 } });
  await ashFetch("/api/checkout", { method: "POST", after: order.receipt });
  await fetch("/", { headers: await createAshHeaders({ context: await order.json(), method: "GET", url: "/" }) });
  const paid = await ashFetch("/pay", { scope: ["amount"], nullGaps: true, upstreamServer: true, books: false });
  console.log(paid.roundTrips + 1);
  await ashFetch("/api/transfers", { method: "POST", json: { key: "invoice-1" }, idempotent: true });
  await ashFetch("/old", { v1: { proofHeader: "x-proof" }, context: { contextId: "ctx-1" } });
} catch (error) {
  if (error instanceof AshError) console.log(error.code, error.status, error.mayHaveRun, error.contextId);
}

const signedFetch = createFetch({ fetch, settleWithin: 5000, continueUnsettled: true, signs: (url) => !url.port });
globalThis.fetch = signedFetch;
const context = await fetchContext("/api/pay", { method: "POST" });
const payment = await signedFetch("/api/pay", { method: "POST", ash: { context } });
console.log(mayHaveRun(payment), payment.replayed, payment.answer?.status, payment.receipt?.proof);

// @ts-expect-error A context is for one call.
createFetch({ context });

// @ts-expect-error A call's ASH options go under the key `ash`.
signedFetch("/api/pay", { context });

// @ts-expect-error A request cannot be signed without its context.
createAshHeaders({ method: "GET", url: "/" });

// @ts-expect-error Only an ASHv1 context may lack a nonce.
ashFetch("/", { context: { contextId: "ash_1" } });
