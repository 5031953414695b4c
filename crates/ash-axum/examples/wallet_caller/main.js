// Makes a transfer through the example `wallet`, and prints its outcome.

import { transfer } from "./transfer.js";

const [from, to, cents, key, api = "http://127.0.0.1:3000"] = process.argv.slice(2);
if (!key) {
  console.error("usage: node main.js FROM TO CENTS KEY [API]");
  process.exit(2);
}
console.log(JSON.stringify(await transfer(api, from, { key, to, cents: Number(cents) })));
