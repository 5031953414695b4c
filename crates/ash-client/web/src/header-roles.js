// What a call's headers say about its caller.

/** Headers that describe one request. All others go to the context route, since credentials can be in any header. */
const ABOUT_ONE_REQUEST = /^(content-|if-|x-ash-)|^(accept|accept-encoding|expect|idempotency-key|range)$/;

/** Tracing headers, whose values can differ between two attempts of one call. */
const FOR_TRACING =
  /^(x-b3-|x-datadog-)|^(traceparent|tracestate|baggage|b3|sentry-trace|newrelic|(uber-trace|request|x-request|x-correlation|x-amzn-trace)-id|x-cloud-trace-context)$/;

/** @param {Iterable<[string, string]>} headers */
export const aboutCaller = (headers) => [...headers].filter(([name]) => !ABOUT_ONE_REQUEST.test(name));

/** @param {Iterable<[string, string]>} headers */
export const withoutTracing = (headers) => [...headers].filter(([name]) => !FOR_TRACING.test(name));
