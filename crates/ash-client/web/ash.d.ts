/** A context as the server sends it. */
export interface AshContext {
  contextId: string;
  nonce: string;
  binding?: string;
  /** Unix milliseconds. */
  expiresAt?: number;
  mode?: "minimal" | "balanced" | "strict";
  scope?: string[];
}

/** What it takes to chain a request to an earlier one. */
export interface Receipt {
  contextId: string;
  proof: string;
}

export interface AshInit extends RequestInit {
  /** A value to send as JSON, in place of `body`. NaN and Infinity are refused. */
  json?: unknown;
  /** Where contexts come from, relative to the request's URL. The default is `/ash/context`. */
  contextUrl?: string | URL;
  /** A context that the server has already handed out. None is fetched. */
  context?: AshContext;
  /** The `receipt` of the request that this one must follow. */
  after?: Receipt;
  /** Also sends `x-ash-nonce`, which servers built on the upstream SDKs demand. */
  upstreamServer?: boolean;
}

export interface HeaderOptions {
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
  upstreamServer?: boolean;
}

/** A refusal by the server, or a request that cannot be signed. */
export class AshError extends Error {
  private constructor();
  /** Such as `ASH_PROOF_INVALID`. `ASH_NO_CONTEXT` if the context route gave no context. */
  readonly code: string;
  /** The response's status. Absent if nothing was sent. */
  readonly status?: number;
  /** Seconds to wait after `ASH_RATE_LIMITED`. */
  readonly retryAfter?: number;
}

/**
 * Like `fetch`, but fetches a context and signs the request first.
 *
 * It signs once more after 450, 451 and 482, and never after 452 or a lost response. It follows
 * no redirect. A refusal rejects with an `AshError`; a handler's own error status does not.
 */
export function ashFetch(
  input: string | URL | Request,
  init?: AshInit,
): Promise<Response & { receipt: Receipt }>;

/** The ASH headers for a request. Nothing is sent. */
export function createAshHeaders(options: HeaderOptions): Promise<Record<string, string>>;

/** RFC 8785 with NFC. With a scope, only those fields. */
export function canonicalizeJson(text: string, scope?: string[]): string;

/** A canonical query or form. */
export function canonicalizeQuery(text: string): string;

/** `METHOD|PATH|QUERY`. */
export function normalizeBinding(method: string, path: string, query?: string): string;
