//! Kept answers: responses that the server stores in encrypted ("sealed") form, so that a client
//! can recover a response that it lost.
//!
//! Kept answers are an extension of ASH. When a client retries a request that has already run, the
//! server refuses the retry and includes the sealed response in the refusal. An attacker who
//! replays a logged request gets the same bytes, but lacks the nonce that decrypts them.
//!
//! ```
//! use ash_core::answer::{Answer, AnswerKey};
//! use ash_core::{Context, Request, Timestamp, Verifier};
//!
//! let context = Context::generate("POST /pay".parse()?)?;
//! let (request, now) = (Request::new("POST", "/pay"), Timestamp::now());
//! let signature = context.sign_checked(&request, now)?;
//!
//! // The server seals the response to the request that it has verified.
//! let verified = Verifier::new().verify(signature.headers(), &request, &context, now)?;
//! let answer = Answer::new(201, verified.proof()).header("Location", "/payments/7").body("paid");
//! let sealed = AnswerKey::for_verified(&context, &verified).seal(&answer)?;
//!
//! // The client opens it.
//! let opened = AnswerKey::for_signature(&context, &signature).open(&sealed)?;
//! assert_eq!((opened.status, opened.body.as_deref()), (201, Some(&b"paid"[..])));
//! # Ok::<(), ash_core::Error>(())
//! ```

mod encoded;
mod plain;
mod seal;

use std::fmt;

use crate::Proof;
pub use seal::{AnswerKey, SealedAnswer};

/// The size limit of an answer before it is sealed: its status, headers, proof and body together.
/// After sealing and encoding, it still fits in the 64 KiB that clients read of a refusal.
pub const MAX_PLAIN_BYTES: usize = 46 * 1024;

/// The response that the handler gave to a request, before sealing or after opening.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// The HTTP status.
    pub status: u16,
    /// The headers in their order, with their names in lower case.
    pub headers: Vec<(String, Vec<u8>)>,
    /// The proof of the attempt that the server accepted. The next request of a chain signs it.
    pub proof: Proof,
    /// The body, or `None` if it was not kept. An empty body is `Some`.
    pub body: Option<Vec<u8>>,
}

impl Answer {
    /// An answer with no headers and a `body` of `None`.
    pub fn new(status: u16, proof: Proof) -> Self {
        Self { status, headers: Vec::new(), proof, body: None }
    }

    /// Adds a header.
    #[must_use]
    pub fn header(mut self, name: &str, value: impl Into<Vec<u8>>) -> Self {
        self.headers.push((name.to_ascii_lowercase(), value.into()));
        self
    }

    /// Sets the body.
    #[must_use]
    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self { body: Some(body.into()), ..self }
    }
}

/// The headers and the body are the application's data, so they stay out of logs.
impl fmt::Debug for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Answer").field("status", &self.status).finish_non_exhaustive()
    }
}
