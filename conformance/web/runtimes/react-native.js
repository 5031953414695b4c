// Gives a page the `fetch` and `AbortController` that React Native ships, and takes away what it lacks.

import { AbortController, AbortSignal } from "abort-controller/dist/abort-controller.mjs";
import { fetch, Headers, Request, Response } from "whatwg-fetch";

Object.assign(globalThis, { fetch, Headers, Request, Response, AbortController, AbortSignal });
for (const name of ["ReadableStream", "structuredClone"]) delete globalThis[name];
