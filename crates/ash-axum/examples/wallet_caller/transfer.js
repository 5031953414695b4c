// A transfer from JavaScript. transfer.rs does the same in Rust.

// In your own project, import this from "ash-web".
import { ashFetch } from "../../../ash-client/web/ash.js";

/** The time limit of one call, in milliseconds. */
const TIMEOUT = 5000;
const RETRIES = 9;

/**
 * Gives the outcome. If it rejects, that is still unknown: call again later, with the same key.
 * @param {string} api
 * @param {string} token
 * @param {{ key: string, to: string, cents: number }} order
 * @returns {Promise<{ outcome: "paid" | "declined" | "invalid", balance?: number, reason?: string }>}
 */
export async function transfer(api, token, order) {
  for (let retries = 0; ; retries++) {
    try {
      const response = await ashFetch(`${api}/api/transfers`, {
        method: "POST",
        headers: { authorization: `Bearer ${token}` },
        json: order,
        idempotent: true,
        signal: AbortSignal.timeout(TIMEOUT),
      });
      if ([201, 402, 422].includes(response.status)) return await response.json();
      throw new Error(`the wallet answered ${response.status}`);
    } catch (error) {
      if (retries === RETRIES) throw error;
    }
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}
