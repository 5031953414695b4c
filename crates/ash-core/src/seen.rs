//! A short summary of a request, from which a client can tell which part changed on the way.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Binding, BodyHash};

/// The hexadecimal digits in each digest. A change goes unnoticed in 1 of 65,536 cases.
const DIGITS: usize = 4;

/// A request's method, and short digests of its canonical path, query and body.
///
/// A server sends this as `"seen"` when it refuses a request with 460 or 461. The client makes one
/// from what it signed, and compares the two. Each digest is the first four hexadecimal digits of a
/// SHA-256. It depends on the request alone, and on no nonce or key.
///
/// ```
/// use ash_core::{Body, Context, Request, Seen, Timestamp};
///
/// let context = Context::generate("POST /pay".parse()?)?;
/// let request = Request::new("POST", "/pay").body(Body::Json(b"{}"));
/// let signature = context.sign_checked(&request, Timestamp::now())?;
/// let signed = Seen::new(context.binding(), Some(signature.body_hash()));
///
/// // A gateway has added `?utm=1`.
/// let seen = Seen::new(&"POST /pay?utm=1".parse()?, Some(signature.body_hash()));
/// assert_eq!(seen.changed_from(&signed), ["query"]);
/// # Ok::<(), ash_core::Error>(())
/// ```
#[derive(Clone, PartialEq, Eq, Deserialize, Serialize)]
pub struct Seen {
    #[serde(skip_serializing_if = "Option::is_none")]
    method: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    path: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    query: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<Box<str>>,
}

impl Seen {
    /// Summarizes a request to this endpoint. `body` is the hash of the whole body, as in
    /// `x-ash-body-hash`, or `None` if the body was not read.
    pub fn new(binding: &Binding, body: Option<BodyHash>) -> Self {
        Self {
            method: Some(binding.method().into()),
            path: BodyHash::of(binding.path()).ok().map(shorten),
            query: BodyHash::of(binding.query()).ok().map(shorten),
            body: body.map(shorten),
        }
    }

    /// The names of the parts that differ, out of `method`, `path`, `query` and `body`, in that
    /// order. A part that either side lacks is not compared.
    pub fn changed_from(&self, signed: &Self) -> Vec<&'static str> {
        let parts = [
            ("method", &self.method, &signed.method),
            ("path", &self.path, &signed.path),
            ("query", &self.query, &signed.query),
            ("body", &self.body, &signed.body),
        ];
        let changed = parts
            .into_iter()
            .filter(|(_, seen, signed)| seen.is_some() && signed.is_some() && seen != signed);
        changed.map(|(name, ..)| name).collect()
    }
}

/// Leaves out the digests. They would let the reader of a log guess a short value, such as a PIN.
impl fmt::Debug for Seen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Seen").finish_non_exhaustive()
    }
}

fn shorten(hash: BodyHash) -> Box<str> {
    let mut digits = hash.to_string();
    digits.truncate(DIGITS);
    digits.into()
}
