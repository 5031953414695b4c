/** A context as the server sends it. */
export interface AshContext {
  contextId: string;
  nonce: string;
  binding?: string;
  /** Unix milliseconds. */
  expiresAt?: number;
  mode?: "minimal" | "balanced" | "strict";
  scope?: string[];
  /** The server keeps the call's answer, so the same request may be sent again until it is settled. */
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

/** What it takes to chain a request to an earlier one. */
export interface Receipt {
  contextId: string;
  proof: string;
}

/** How a request is signed. */
export interface SigningOptions {
  /** The only fields to cover, whatever scope the context names. Upstream's contexts name none. */
  scope?: string[];
  /** Also sends `x-ash-nonce`, which servers built on the upstream SDKs demand. */
  upstreamServer?: boolean;
  /** Signs the array elements before a scoped one as `null`, as the upstream Node SDK does. */
  nullGaps?: boolean;
  /** Signs with the older ASHv1, which covers neither the query nor a time. */
  v1?: boolean | V1HeaderNames;
}

/** The ASH options that may hold for all calls of a client. */
export interface ClientOptions extends SigningOptions {
  /**
   * Where contexts come from, relative to the request's URL. The default is `/ash/context`.
   * A URL that holds `{method}`, `{path}` or `{query}` is fetched with `GET`, with those filled in.
   */
  contextUrl?: string | URL;
  /** `false` fetches a context for the call, also from a server that issues books. */
  books?: boolean;
  /**
   * Where the server keeps answers: for how many milliseconds after its first failure a call sends
   * the same request again. The default is 15,000, and 0 turns that off.
   */
  settleWithin?: number;
  /**
   * For a minute after a write that may have run ends without its handler's response,
   * lets one equal call take its context over, so that the
   * handler still runs once. Turn it on under a library that repeats calls. It is off by default,
   * since two equal calls may be meant as two.
   */
  continueUnsettled?: boolean;
  /**
   * Says that the handler may safely run the call again, as when it stores a key from the body in its
   * own transaction. The call then retries on any route until `settleWithin` is over, and is signed
   * anew up to four times. It cannot be combined with `context` or `after`.
   */
  idempotent?: boolean;
}

/** The ASH options of one call. */
export interface CallOptions extends ClientOptions {
  /** A context that the server has already handed out. None is fetched, and it is never replaced. */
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
  /** Whether this is the answer that the server kept from an earlier copy of the request. */
  replayed?: boolean;
}

/** What the server kept of a handler's response whose body was too long, streamed or compressed. */
export interface OmittedAnswer {
  status: number;
  headers: Headers;
  receipt: Receipt;
}

export interface FetchOptions extends ClientOptions {
  /** The `fetch` to build on. The default is the global one. Under any other, a refused connection may have run. */
  fetch?: (input: string | URL | Request, init?: RequestInit) => Promise<Response>;
  /** Which URLs to sign; the others go straight to `fetch`. The default is every HTTP URL. */
  signs?: (url: URL) => boolean;
}

export interface FetchInit extends RequestInit {
  ash?: CallOptions | (Omit<CallOptions, "context"> & { context?: V1Context });
}

/** A response of `createFetch`. Only a response to a signed request has a receipt. */
export interface FetchResponse extends Response, Partial<Omit<AshResponse, keyof Response>> {
  /** On a 452: the handler has run, and this is all that is left of its response. */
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
   * Such as `ASH_PROOF_INVALID`. `ASH_NO_CONTEXT` if the context route gave no context.
   * `ASH_UNSETTLED` if the call may have run, and has no failure of its own to show.
   */
  readonly code: string;
  /** The response's status. Absent if nothing was sent. */
  readonly status?: number;
  /** Seconds to wait after `ASH_RATE_LIMITED`. */
  readonly retryAfter?: number;
  /** Whether a copy of the request that the browser or a proxy resent may have run the handler. */
  readonly mayHaveRun: boolean;
  /** The context that the call was signed with, which the server's log shows too. Errors of `fetch` get it as well. */
  readonly contextId?: string;
  /** The refusal, or what the context route answered. */
  readonly response?: Response;
  /** With `ASH_CTX_ALREADY_USED`: the handler has run, and this is all that is left of its response. */
  readonly answer?: OmittedAnswer;
}

/**
 * Like `fetch`, but gets a context and signs the request first.
 *
 * It signs a call again only where that cannot run the handler twice, and follows no redirect. A
 * refusal rejects with an `AshError`; a handler's own error status does not.
 */
export function ashFetch(input: string | URL | Request, init?: AshInit | V1Init): Promise<AshResponse>;

/**
 * A `fetch` that signs, for libraries that take one. It has books of its own.
 *
 * A refusal, or a failure of the context route, resolves with that response. It rejects where `fetch`
 * would, and with an `AshError` if a request cannot be signed or there is no response to show.
 */
export function createFetch(options?: FetchOptions): AshFetch;

/**
 * Whether the handler may have run, given what a call ended with: a response, an error, or a
 * library's wrapper that holds either as `cause` or `response`. It is true for what it cannot place.
 * It speaks of one call, not of earlier ones that were given the same context.
 */
export function mayHaveRun(ending: unknown): boolean;

/**
 * A context for the call with this URL and these options. Save it as JSON and pass it to every try as
 * `context`: at most one of them runs the handler. A failure rejects with an `AshError`.
 */
export function fetchContext(
  input: string | URL | Request,
  init?: AshInit & FetchInit & Pick<FetchOptions, "fetch">,
): Promise<AshContext>;

/** The ASH headers for a request. Nothing is sent. What the context's mode would refuse rejects. */
export function createAshHeaders(options: HeaderOptions | V1HeaderOptions): Promise<Record<string, string>>;

/** RFC 8785 with NFC. With a scope, only those fields. */
export function canonicalizeJson(text: string, scope?: string[]): string;

/** A canonical query or form. */
export function canonicalizeQuery(text: string): string;

/** `METHOD|PATH|QUERY`. */
export function normalizeBinding(method: string, path: string, query?: string): string;
