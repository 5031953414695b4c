// How a driver in this folder talks to rig/driver_process.rs.

import { createInterface } from "node:readline";

/**
 * Each line of the input is `[id, order]`, and each line of the output is `[id, ending]`, in JSON.
 * @template Order
 * @param {(order: Order) => Promise<unknown>} call
 */
export function takeOrders(call) {
  createInterface(process.stdin).on("line", async (line) => {
    const [id, order] = JSON.parse(line);
    console.log(JSON.stringify([id, await call(order)]));
  });
  console.log("ready");
}
