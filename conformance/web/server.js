// Servers that last as long as a test.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { createInterface } from "node:readline";
import { buffer } from "node:stream/consumers";

/** Starts a program that prints `listening on URL`. It has no rate limit, unless `env` sets one. */
export async function startProcess(test, program, args, env = { ASH_RATE_LIMIT_MAX: "0" }) {
  const child = spawn(program, args, { env: { ...process.env, ...env }, stdio: ["ignore", "pipe", "ignore"] });
  test.after(() => child.kill("SIGKILL"));
  const [line] = await once(createInterface(child.stdout), "line", { signal: AbortSignal.timeout(30_000) });
  const crash = () => child.kill("SIGKILL") && once(child, "exit");
  const terminate = () => child.kill("SIGTERM") && once(child, "exit");
  return { url: line.replace("listening on ", ""), crash, terminate };
}

/** Like `startProcess`, but gives only the URL. */
export async function startServer(test, program, ...args) {
  return (await startProcess(test, program, args)).url;
}

/** Serves with a function, which finds the whole body in `request.body`. Gives the origin. */
export async function serve(test, handle) {
  const server = createServer(async (request, response) => {
    request.body = await buffer(request);
    await handle(request, response);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  test.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

export function sendJson(response, status, body, headers) {
  response.writeHead(status, { "content-type": "application/json", ...headers }).end(JSON.stringify(body));
}
