// Runs the matrix in a page and posts the result to the address in its query, so no driver is needed.

import { runMatrix } from "./matrix-cells.js";

const query = new URLSearchParams(location.search);
const result = await runMatrix(location.origin, query.has("full")).catch((error) => ({ failures: [String(error)] }));
await fetch(query.get("report"), { method: "POST", mode: "no-cors", body: JSON.stringify(result) });
