import { createFetch } from "ash-web";
import ky from "ky";
import { session } from "./session.js";

function addToken({ headers }) {
  if (!headers.has("authorization")) headers.set("authorization", `Bearer ${session.token}`);
}

async function refreshToken(request, _options, response, { retryCount }) {
  if (response.status !== 401 || retryCount > 0) return;
  await session.refresh();
  request.headers.delete("authorization");
  return ky.retry();
}

/** After the handler's own error, only a read is retried. A write would run again. */
function shouldRetry({ error }) {
  if (error.response?.headers.has("x-ash-verified") && error.request.method !== "GET") return false;
}

export const api = ky.create({
  prefixUrl: session.baseUrl,
  fetch: createFetch({ continueUnsettled: true }),
  retry: { methods: ["get", "post"], statusCodes: [502, 504], retryOnTimeout: true, shouldRetry },
  hooks: { beforeRequest: [addToken], afterResponse: [refreshToken] },
});
