// A gateway in front of the reference server. It checks tokens, serves a page, and has faults on order.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import { request as httpRequest } from "node:http";
import { buffer } from "node:stream/consumers";

import { sendJson, serve, startServer } from "./server.js";

const SCRIPTS = {
  "/ash.js": "../../crates/ash-client/web/ash.js",
  "/axios.js": "node_modules/axios/dist/esm/axios.js",
};

/** Sends a request that `serve` has read on to another server, and gives the whole answer. */
export async function forward(origin, { url, method, headers, body }) {
  const [answer] = await once(httpRequest(origin + url, { method, headers, agent: false }).end(body), "response");
  const { connection: _, ...kept } = answer.headers;
  return { status: answer.statusCode, headers: kept, body: await buffer(answer) };
}

export const reply = (response, { status, headers, body }) => response.writeHead(status, headers).end(body);

/** What can happen to a signed request. `send` passes it to the server. */
export const faults = {
  none: async (send, response) => reply(response, await send()),
  sendTwice: async (send, response) => reply(response, await send().then(send)),
  loseRequest: (_, response) => response.destroy(),
  loseAnswer: (send, response) => send().then(() => response.destroy()),
  timeOut: (send, response) => send().then(() => response.writeHead(504).end("gateway time-out")),
};

/** Starts the reference server with these flags, and a gateway to it. */
export async function startGateway(t, ...flags) {
  const server = await startServer(t, process.env.REFERENCE_SERVER, ...flags);
  const gateway = {
    /** One for each of the next signed requests. */
    faults: [],
    /** If set, the only bearer token that is accepted. */
    token: undefined,
    /** The signed requests that came in, and those among them that ran the handler. */
    signed: [],
    runs: [],
    reset: () => Object.assign(gateway, { faults: [], signed: [], runs: [] }),
  };

  gateway.url = await serve(t, async (request, response) => {
    // Any origin may call, and none is shown a header that CORS hides by default.
    response.setHeader("access-control-allow-origin", "*");
    if (request.method === "OPTIONS") return response.writeHead(204, { "access-control-allow-headers": "*" }).end();
    if (SCRIPTS[request.url]) {
      const body = readFileSync(new URL(SCRIPTS[request.url], import.meta.url));
      return reply(response, { status: 200, headers: { "content-type": "text/javascript" }, body });
    }
    if (!/^\/(api|ash)\//.test(request.url)) {
      return response.writeHead(200, { "content-type": "text/html" }).end('<link rel="icon" href="data:,">');
    }
    if (gateway.token && request.headers.authorization !== `Bearer ${gateway.token}`) {
      return sendJson(response, 401, { error: "expired" }, { "www-authenticate": "Bearer" });
    }
    if (request.url === "/ash/context") return reply(response, await forward(server, request));
    gateway.signed.push(request);
    const send = async () => {
      const answer = await forward(server, request);
      if (!answer.headers["x-ash-error"]) gateway.runs.push(request);
      return answer;
    };
    await (gateway.faults.shift() ?? faults.none)(send, response, request);
  });
  return gateway;
}
