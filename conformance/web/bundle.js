// Joins the browser module's source into ash.js. With --check, it fails if that file is stale.
// Either way, it fails if the module is over its size.

import { readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";
import { buildSync } from "esbuild";
import { rollup } from "rollup";

const FOLDER = new URL("../../crates/ash-client/web/", import.meta.url);
const OUTPUT = new URL("ash.js", FOLDER);
/** What an application pays for the whole module: minified by its bundler, and gzipped by its server. */
const MAX_BYTES = 17_000;
const BANNER = `// An ASH client for browsers and Node, on WebCrypto. ash.d.ts documents the exports.
//
// This file is generated from src/. To change it, edit those files and run
// \`npm run bundle\` in conformance/web.
`;

const bundle = await rollup({
  input: fileURLToPath(new URL("src/index.js", FOLDER)),
  treeshake: false,
  onwarn(warning) {
    throw new Error(warning.message);
  },
});
const { output } = await bundle.generate({ format: "es", banner: BANNER });
// Imports of types name files that a copy of ash.js does not come with.
const code = output[0].code.replace(/^\/\*\* @import .*\n/gm, "").replace(/\n{3,}/g, "\n\n");

if (!process.argv.includes("--check")) {
  writeFileSync(OUTPUT, code);
} else if (readFileSync(OUTPUT, "utf8") !== code) {
  console.error("ash.js is stale: run `npm run bundle` in conformance/web");
  process.exitCode = 1;
}

const minified = buildSync({ stdin: { contents: code }, bundle: true, minify: true, format: "esm", write: false });
const { length } = gzipSync(minified.outputFiles[0].contents, { level: 9 });
console.log(`ash.js takes ${length} of ${MAX_BYTES} bytes, minified and gzipped`);
if (length > MAX_BYTES) process.exitCode = 1;
