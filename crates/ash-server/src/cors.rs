//! The headers that a CORS layer must allow for a web page on another origin.

use ash_core::headers::*;

/// The request headers that clients send, for `Access-Control-Allow-Headers`.
pub const CORS_ALLOW_HEADERS: [&str; 8] =
    ["content-type", CONTEXT_ID, TIMESTAMP, PROOF, BODY_HASH, NONCE, SCOPE_HASH, CHAIN_HASH];

/// The response headers that clients read, for `Access-Control-Expose-Headers`.
pub const CORS_EXPOSE_HEADERS: [&str; 4] = ["date", "retry-after", ERROR, VERIFIED];
