// Makes transfers with the wallet example's own JavaScript caller, for the tests in wallet/.

import { transfer } from "../../../crates/ash-axum/examples/wallet_caller/transfer.js";
import { takeOrders } from "./orders.js";

takeOrders((/** @type {Parameters<typeof transfer>} */ order) =>
  transfer(...order).then(
    (outcome) => ({ Ok: outcome }),
    (error) => ({ Err: `${error} (${error.cause})` }),
  ),
);
