// The reference server behind a gateway, for callers in other runtimes. They ask for a fault in the query.

import { fileURLToPath } from "node:url";
import { build } from "esbuild";

import { faults, forward, reply } from "../gateway.js";
import { sendJson, serve, startServer } from "../server.js";

/** One script that holds this code and all that it imports, for a runtime that resolves no packages. */
export async function bundle(contents, format = "esm") {
  const stdin = { contents, resolveDir: fileURLToPath(new URL(".", import.meta.url)) };
  return (await build({ stdin, format, bundle: true, write: false })).outputFiles[0].text;
}

/** `scripts` are served by path. Any other path outside the API gives an empty page. */
export async function startApi(t, scripts = {}, flags = []) {
  const server = await startServer(t, process.env.REFERENCE_SERVER, "--books", "--answers", "--raw-bodies", ...flags);
  const api = {
    /** The bodies with which a handler ran. */
    runs: [],
    isOffline: false,
    /** The next request for a context gets no answer. */
    hangsNextContext: false,
  };
  let onHang;
  const hanging = new Promise((resolve) => (onHang = resolve));
  const faulted = new Set();

  api.url = await serve(t, async (request, response) => {
    const { pathname, searchParams } = new URL(request.url, api.url);
    if (scripts[pathname]) return response.writeHead(200, { "content-type": "text/javascript" }).end(scripts[pathname]);
    if (pathname === "/until-a-request-hangs") return hanging.then(() => response.end());
    if (!/^\/(api|ash)\//.test(pathname)) return response.writeHead(200, { "content-type": "text/html" }).end();
    if (api.isOffline) return response.destroy();
    if (request.headers.authorization === "Bearer expired") return sendJson(response, 401, { error: "expired" });
    // This stands for a DPoP proof, which names its request's method and URL.
    const { dpop } = request.headers;
    if (dpop && dpop !== `${request.method} ${pathname}`)
      return sendJson(response, 401, { error: "invalid_dpop_proof" });
    if (pathname === "/ash/context" && api.hangsNextContext) {
      api.hangsNextContext = false;
      return onHang();
    }

    const send = async () => {
      const answer = await forward(server, request);
      if (pathname.startsWith("/api/") && !answer.headers["x-ash-error"]) api.runs.push(String(request.body));
      return answer;
    };
    // A fault strikes only the first request with its URL and body.
    const id = request.url + request.body;
    const fault = faulted.has(id) ? null : searchParams.get("fault");
    faulted.add(id);
    if (fault === "hang") return onHang();
    if (fault === "lose-answer") return faults.loseAnswer(send, response);
    if (fault === "change-body") request.body = Buffer.from(String(request.body).replace("1", "2"));
    if (fault === "forget-context") request.headers["x-ash-context-id"] = `ash_${"0".repeat(32)}`;
    reply(response, await send());
  });
  return api;
}
