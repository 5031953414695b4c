// Which canonical form a body takes, by its `Content-Type`.

import { unsupported } from "./error.js";
import { splitOnce } from "./text.js";

const FORM_TYPE = "application/x-www-form-urlencoded";

/** These end in `+json`, but each message in them comes in a binary frame. */
const FRAMED_TYPES = /^application\/(grpc|grpc-web|grpc-web-text|connect)\+json$/;

/** @param {string | null} contentType */
const mediaTypeOf = (contentType) =>
  splitOnce(contentType ?? "", ";")[0]
    .trim()
    .toLowerCase();

/**
 * @param {string | null} contentType
 * @returns {"json" | "form" | "raw"}
 */
export function kindOf(contentType) {
  const type = mediaTypeOf(contentType);
  if (type === FORM_TYPE) return "form";
  return type === "application/json" || (type.endsWith("+json") && !FRAMED_TYPES.test(type)) ? "json" : "raw";
}

/**
 * Refuses a `Content-Type` that could make a handler decode the body differently from the verifier.
 * @param {string} contentType
 */
export function checkContentType(contentType) {
  const type = mediaTypeOf(contentType);
  // Form parsers look only at how the type starts.
  if ((type.startsWith(FORM_TYPE) && type !== FORM_TYPE) || (type.startsWith("multipart/") && type.endsWith("+json"))) {
    throw unsupported("the Content-Type could be read as a form or as something else");
  }
  if (kindOf(contentType) === "raw") return;
  for (const parameter of contentType.toLowerCase().split(";").slice(1)) {
    const [name, value] = splitOnce(parameter, "=").map((half) => half.trim());
    if (name === "charset" && !["utf-8", '"utf-8"', "utf8"].includes(value)) {
      throw unsupported("the charset of JSON or a form must be UTF-8");
    }
  }
}

/**
 * Refuses a compressed body, since the proof would not cover the bytes that the handler reads.
 * @param {string | null} encoding
 */
export function checkContentEncoding(encoding) {
  if (encoding !== null && encoding.toLowerCase() !== "identity") {
    throw unsupported("a body with a Content-Encoding cannot be verified");
  }
}
