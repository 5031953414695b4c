//! What is kept of a response's status and headers, and whether its body is kept too.

use std::fmt;

use ash_core::answer::MAX_PLAIN_BYTES;
use ash_core::headers::{ERROR, VERIFIED};

/// A cookie must not be set again by a script that can read it. The others describe one message or
/// one connection, and would be wrong for the response that brings the answer.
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

/// A response without its body, as it is kept.
pub struct ResponseHead {
    pub(super) status: u16,
    pub(super) headers: Vec<(String, Vec<u8>)>,
}

impl ResponseHead {
    /// From the status and all of the headers, with their names in lower case.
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

    /// For a call that ended with no response, as when its handler panicked.
    pub(super) fn bare_500() -> Self {
        Self::new(500, [(VERIFIED, &b"1"[..])].into_iter())
    }

    /// Whether a body of this length is worth copying. An encoded one is not, since a client gets
    /// its responses decoded, and could not do that for this one.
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
