import { createFetch } from "ash-web";
import init from "./pkg/front.js";

globalThis.fetch = createFetch({ fetch, signs: (url) => url.href.startsWith(`${location.origin}/api/`) });
await init();
