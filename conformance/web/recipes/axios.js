import { createFetch } from "ash-web";
import axios from "axios";
import axiosRetry, { isNetworkOrIdempotentRequestError, isSafeRequestError } from "axios-retry";
import { session } from "./session.js";

export const api = axios.create({
  baseURL: session.baseUrl,
  adapter: "fetch",
  env: { fetch: createFetch({ continueUnsettled: true }) },
});
axiosRetry(api, {
  retryDelay: axiosRetry.exponentialDelay,
  // After the handler's own error, only a read is retried. A write would run again.
  retryCondition: (error) =>
    error.response?.headers.has("x-ash-verified")
      ? isSafeRequestError(error)
      : isNetworkOrIdempotentRequestError(error),
});

api.interceptors.request.use((config) => {
  config.headers.Authorization ??= `Bearer ${session.token}`;
  return config;
});
api.interceptors.response.use(null, async (error) => {
  if (error.response?.status !== 401 || error.config.refreshed) throw error;
  await session.refresh();
  error.config.headers.delete("Authorization");
  return api({ ...error.config, refreshed: true });
});
