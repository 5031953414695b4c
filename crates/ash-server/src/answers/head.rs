//! What is kept of a response's status and headers, and whether its body is kept too.

use std::fmt;

use ash_core::answer::MAX_PLAIN_BYTES;
use ash_core::headers::{ERROR, VERIFIED};

/// The headers that an answer never includes. `Set-Cookie` is left out because scripts can read an
/// answer, which would expose an `HttpOnly` cookie. The others describe one message or connection,
/// and would be wrong in a later response.
const LEFT_OUT: [&str; 12] = [
    "connection",
    "content-length",
    "date",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "set-cookie",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// The status and headers of a response, as they are saved in a kept answer.
pub struct ResponseHead {
    pub(super) status: u16,
    pub(super) headers: Vec<(String, Vec<u8>)>,
}

impl ResponseHead {
    /// Takes a response's status and all of its headers, with lower-case names. It drops
    /// `Set-Cookie`, `Date`, `Content-Length` and hop-by-hop headers.
    pub fn new<'h>(status: u16, headers: impl Iterator<Item = (&'h str, &'h [u8])>) -> Self {
        let (mut kept, mut hop_by_hop) = (Vec::new(), Vec::new());
        for (name, value) in headers {
            if name == "connection" {
                hop_by_hop.extend(value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii));
            }
            if !LEFT_OUT.contains(&name) {
                kept.push((name.to_owned(), value.to_vec()));
            }
        }
        kept.retain(|(name, _)| {
            !hop_by_hop.iter().any(|hop| hop.eq_ignore_ascii_case(name.as_bytes()))
        });
        Self { status, headers: kept }
    }

    /// The 500 to keep for a call that ended with no response, as when its handler panicked.
    pub(super) fn bare_500() -> Self {
        Self::new(500, [(VERIFIED, &b"1"[..])].into_iter())
    }

    /// Whether a body of this length should be copied into the answer. It is not if it is too large
    /// or has a `Content-Encoding`. Clients rely on their HTTP library to decompress, and that
    /// never sees the inside of an answer.
    pub fn keeps_body_of(&self, length: u64) -> bool {
        length <= MAX_PLAIN_BYTES as u64 && !self.is_encoded()
    }

    pub(super) fn is_encoded(&self) -> bool {
        self.headers.iter().any(|(name, _)| name == "content-encoding")
    }
}

/// Whether a client needs this header to tell a handler's response from a refusal.
pub(super) fn tells_who_answered(name: &str) -> bool {
    name == VERIFIED || name == ERROR
}

impl fmt::Debug for ResponseHead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseHead").field("status", &self.status).finish_non_exhaustive()
    }
}
