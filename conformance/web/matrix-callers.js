// The ways in which the matrix makes a call. Each gives what the application sees of the response, or
// throws what its library throws. `ending` is what the application would hand to `mayHaveRun`.

import { MutationObserver, QueryClient } from "@tanstack/query-core";
import { ashFetch, createFetch } from "ash-web";

import { session } from "./recipes/session.js";

const JSON_TYPE = { "content-type": "application/json" };

const initFor = ({ method, json }) => (json ? { method, headers: JSON_TYPE, body: JSON.stringify(json) } : { method });

function headOf({ status, headers }) {
  const header = (name) => headers.get(name) ?? null;
  return { status, id: header("x-id"), contentType: header("content-type"), location: header("location") };
}

async function read(response) {
  const { url, redirected } = response;
  return { ending: response, seen: { ...headOf(response), url, redirected, body: await response.text() } };
}

/** axios and ky throw a response that is no success. */
function responseIn(error) {
  if (!error.response) throw error;
  return error.response;
}

/** A recipe reads the origin when it is imported, so a process or a page can do this once. */
export async function callersFor(origin) {
  session.baseUrl = origin;
  const { api: axios } = await import("./recipes/axios.js");
  const { api: ky } = await import("./recipes/ky.js");
  const { api: openapi } = await import("./recipes/openapi-fetch.js");
  const { placeOrder } = await import("./recipes/tanstack-query.js");
  const signedFetch = createFetch();

  // The mutation's path is fixed, so it hands the cell's over in its body.
  openapi.use({
    async onRequest({ request, schemaPath }) {
      if (schemaPath !== "/api/orders") return undefined;
      const call = await request.json();
      return new Request(origin + call.path, initFor(call));
    },
  });

  return {
    fetch: (call) => fetch(origin + call.path, initFor(call)).then(read),
    manualFetch: (call) => fetch(origin + call.path, { ...initFor(call), redirect: "manual" }).then(read),
    ashFetch: (call) => ashFetch(origin + call.path, initFor(call)).then(read),
    createFetch: (call) => signedFetch(origin + call.path, initFor(call)).then(read),
    async axios({ method, path, json }) {
      const response = await axios({ method, url: path, data: json, responseType: "text" }).catch(responseIn);
      // axios puts the head of a response whose body broke off on its error.
      if (response.data === undefined) throw new Error("no body", { cause: response });
      return { ending: response, seen: { ...headOf(response), body: response.data } };
    },
    ky: ({ method, path, json }) => ky(path.slice(1), { method, json }).catch(responseIn).then(read),
    async "openapi-fetch"({ method, path, json }) {
      const result = await openapi.request(method, path, { body: json, parseAs: "text" });
      const body = result.data ?? (result.error ? JSON.stringify(result.error) : "");
      return { ending: result, seen: { ...headOf(result.response), body } };
    },
    async "TanStack Query"(call) {
      try {
        const data = await new MutationObserver(new QueryClient(), { ...placeOrder, retryDelay: 1 }).mutate(call);
        return { ending: data, seen: { isSuccess: true, body: data ? JSON.stringify(data) : "" } };
      } catch (error) {
        if (!(error.cause instanceof Response)) throw error;
        return { ending: error, seen: headOf(error.cause) };
      }
    },
  };
}
