import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";

/** Starts a program that prints `listening on URL`, for as long as the test runs. */
export async function startServer(test, program, ...args) {
  const env = { ...process.env, ASH_RATE_LIMIT_MAX: "0" };
  const child = spawn(program, args, { env, stdio: ["ignore", "pipe", "ignore"] });
  test.after(() => child.kill("SIGKILL"));
  const [line] = await once(createInterface(child.stdout), "line", { signal: AbortSignal.timeout(30_000) });
  return line.replace("listening on ", "");
}
