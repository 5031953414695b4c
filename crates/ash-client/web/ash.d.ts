/** A context as the server sends it: a one-time permission to sign one request. */
export interface AshContext {
  contextId: string;
  nonce: string;
  binding?: string;
  /** When the context expires, in Unix milliseconds. */
  expiresAt?: number;
  mode?: "minimal" | "balanced" | "strict";
  scope?: string[];
  /** The server stores the call's response, so the client may resend the request to recover a lost one. */
  keepsAnswer?: boolean;
}

/** An ASHv1 context, which may have no nonce. It needs the option `v1`. */
export interface V1Context extends Omit<AshContext, "nonce"> {
  nonce?: string;
}

/** Other names for the two ASHv1 headers. */
export interface V1HeaderNames {
  /** The default is `x-ash-context-id`. */
  contextIdHeader?: string;
  /** The default is `x-ash-proof`. */
  proofHeader?: string;
}

/** The context id and proof of a request. Pass it as `after` to chain a later request to that one. */
export interface Receipt {
  contextId: string;
  proof: string;
}

/** How a request is signed. */
export interface SigningOptions {
  /**
   * Signs only these fields, whatever scope the context names. Upstream's servers name no scope, so set
   * it here for them.
   */
  scope?: string[];
  /**
   * Also sends `x-ash-nonce`, which servers built on the upstream SDKs require. Anyone who sees it can
   * sign with that context.
   */
  upstreamServer?: boolean;
  /** Signs the array elements before a scoped one as `null`, as the upstream Node SDK does. */
  nullGaps?: boolean;
  /** Signs with the older ASHv1, which covers neither the query nor a timestamp. */
  v1?: boolean | V1HeaderNames;
}

/** The ASH options that can be set for a whole client, or for one call. */
export interface ClientOptions extends SigningOptions {
  /**
   * Where contexts come from, relative to the request's URL. The default is `/ash/context`.
   * A URL that holds `{method}`, `{path}` or `{query}` is fetched with `GET`, with those filled in.
   */
  contextUrl?: string | URL;
  /**
   * A book is a batch of contexts that the client fetches at once. It saves a round trip for each call.
   * `false` turns books off, so that each call fetches its context.
   */
  books?: boolean;
  /**
   * How many milliseconds a call keeps retrying to recover a lost response, counted from its first
   * failure. It applies if the server keeps answers, or the call is `idempotent`. The default is
   * 15,000, and 0 turns these retries off.
   */
  settleWithin?: number;
  /**
   * Makes it safe to retry a write that may have run but ended without its handler's response. For a
   * minute, the next identical call reuses that write's context, so the handler still runs at most
   * once. Turn it on under a library that retries. It is off by default, because two identical calls
   * may be meant as two separate operations.
   */
  continueUnsettled?: boolean;
  /**
   * Declares that running the handler again has no further effect. That is so if, for example, the body
   * has an idempotency key that the handler records in the same transaction as its work. The client
   * then retries on any route until `settleWithin` is over, and signs with a new context up to four
   * times. It cannot be combined with `context` or `after`.
   */
  idempotent?: boolean;
}

/** The ASH options of one call. */
export interface CallOptions extends ClientOptions {
  /** A context that you already have. The client fetches no other, even if the server refuses this one. */
  context?: AshContext;
  /** The `receipt` of the request that this one must follow. */
  after?: Receipt;
}

/** The options that `ashFetch` adds to those of `fetch`. */
export interface AshOptions extends CallOptions {
  /** A value to send as JSON, in place of `body`. NaN and Infinity are refused. */
  json?: unknown;
}

export interface AshInit extends RequestInit, AshOptions {}

/** The options of an ASHv1 call, whose context may have no nonce. */
export interface V1Init extends Omit<AshInit, "context"> {
  v1: true | V1HeaderNames;
  context?: V1Context;
}

export interface AshResponse extends Response {
  receipt: Receipt;
  /** How many HTTP requests the call made: one with a page of a book, two with a fetched context. */
  roundTrips: number;
  /** Whether the first response was lost, and this is the one that the server kept from that attempt. */
  replayed?: boolean;
}

/**
 * The status and headers of a kept response whose body was not kept, because it was too long, streamed
 * or compressed.
 */
export interface OmittedAnswer {
  status: number;
  headers: Headers;
  receipt: Receipt;
}

export interface FetchOptions extends ClientOptions {
  /**
   * The `fetch` to build on. The default is the global one. Any other might retry unseen, so with it
   * `mayHaveRun` is true even after a refused connection.
   */
  fetch?: (input: string | URL | Request, init?: RequestInit) => Promise<Response>;
  /** Which URLs to sign; the others go straight to `fetch`. The default is every HTTP URL. */
  signs?: (url: URL) => boolean;
}

export interface FetchInit extends RequestInit {
  ash?: CallOptions | (Omit<CallOptions, "context"> & { context?: V1Context });
}

/** A response of `createFetch`. Only a response to a signed request has a receipt. */
export interface FetchResponse extends Response, Partial<Omit<AshResponse, keyof Response>> {
  /** On a 452: the handler has run, but the server kept only the status and headers of its response. */
  answer?: OmittedAnswer;
}

export type AshFetch = (input: string | URL | Request, init?: FetchInit) => Promise<FetchResponse>;

export interface HeaderOptions extends SigningOptions {
  context: AshContext;
  method: string;
  /** The URL, or its path and query, exactly as it will be sent. */
  url: string | URL;
  /** The body, exactly as it will be sent. */
  body?: string | Uint8Array;
  /** The default is `application/json`. */
  contentType?: string;
  /** Unix seconds. The default is now. */
  timestamp?: number;
  after?: Pick<Receipt, "proof">;
}

/** The options for ASHv1 headers, whose context may have no nonce. */
export interface V1HeaderOptions extends Omit<HeaderOptions, "context"> {
  v1: true | V1HeaderNames;
  context: V1Context;
}

/** A refusal by the server, or a request that cannot be signed. */
export class AshError extends Error {
  private constructor();
  /**
   * Such as `ASH_PROOF_INVALID`. It is `ASH_NO_CONTEXT` if the context route gave no context, and
   * `ASH_UNSETTLED` if the call may have run and there is no more specific error.
   */
  readonly code: string;
  /** The response's status. Absent if nothing was sent. */
  readonly status?: number;
  /** Seconds to wait after `ASH_RATE_LIMITED`. */
  readonly retryAfter?: number;
  /**
   * Whether the handler may have run in spite of this error, for example because the browser or a proxy
   * resent the request. If not, it is safe to retry.
   */
  readonly mayHaveRun: boolean;
  /**
   * The id of the context that the call was signed with, for searching the server's log. Errors from
   * `fetch` get this property too.
   */
  readonly contextId?: string;
  /** The refusal, or what the context route answered. */
  readonly response?: Response;
  /**
   * With `ASH_CTX_ALREADY_USED`: the handler has run, but the server kept only the status and headers
   * of its response.
   */
  readonly answer?: OmittedAnswer;
}

/**
 * Like `fetch`, but gets a context and signs the request first. Use it to make calls from your own
 * code.
 *
 * A refusal by ASH rejects with an `AshError`. The handler's own response resolves, whatever its
 * status. Redirects are not followed. A write that is not `idempotent` is signed again only if that
 * cannot run the handler twice.
 */
export function ashFetch(input: string | URL | Request, init?: AshInit | V1Init): Promise<AshResponse>;

/**
 * Creates a `fetch` that signs its requests. Use it for libraries that accept a custom `fetch`. It has
 * its own cache of books.
 *
 * Unlike `ashFetch`, it resolves with a refusal by ASH, or with an error response from the context
 * route. It rejects where `fetch` would. It also rejects, with an `AshError`, if a request cannot be
 * signed or there is no response to return.
 */
export function createFetch(options?: FetchOptions): AshFetch;

/**
 * Whether a call may have run its handler. If not, it is safe to retry.
 *
 * Pass the call's response or error, or a library's wrapper that holds either as `cause` or `response`.
 * For anything that it does not recognize, it returns true. It reports on this call alone, not on
 * earlier calls that were given the same context.
 */
export function mayHaveRun(ending: unknown): boolean;

/**
 * Fetches a context for a call, without making the call. Pass it to every attempt as `context`, and at
 * most one attempt runs the handler. It can be saved as JSON in between. A failure rejects with an
 * `AshError`.
 */
export function fetchContext(
  input: string | URL | Request,
  init?: AshInit & FetchInit & Pick<FetchOptions, "fetch">,
): Promise<AshContext>;

/**
 * Signs a request without sending it, and returns its ASH headers. It rejects a request that the
 * context's mode would refuse.
 */
export function createAshHeaders(options: HeaderOptions | V1HeaderOptions): Promise<Record<string, string>>;

/**
 * The canonical form of JSON text: RFC 8785, with strings in Unicode NFC. With a scope, it keeps only
 * those fields.
 */
export function canonicalizeJson(text: string, scope?: string[]): string;

/** The canonical form of a query or form. */
export function canonicalizeQuery(text: string): string;

/** The normalized endpoint that a proof covers, as `METHOD|PATH|QUERY`. */
export function normalizeBinding(method: string, path: string, query?: string): string;
