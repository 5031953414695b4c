// Compiles only if the declarations fit the module's documented use.

import { AshError, ashFetch, createAshHeaders } from "../../crates/ash-client/web/ash.js";

try {
  const order = await ashFetch("/api/orders", { method: "POST", json: { amount: 5 } });
  await ashFetch("/api/checkout", { method: "POST", after: order.receipt });
  await fetch("/", { headers: await createAshHeaders({ context: await order.json(), method: "GET", url: "/" }) });
} catch (error) {
  if (error instanceof AshError) console.log(error.code, error.status);
}

// @ts-expect-error A request cannot be signed without its context.
createAshHeaders({ method: "GET", url: "/" });
