//! The headers that `bind_headers` ties a context or book to.

use std::collections::BTreeSet;

use ash_core::{BodyHash, Error};
use serde::{Deserialize, Serialize};

use crate::draft::HeaderList;

/// `bind_headers` refuses headers with these prefixes. They describe one request, so clients do not
/// copy them to the context request.
const UNSENT_PREFIXES: [&str; 4] = ["content-", "if-", "sec-websocket-", "x-ash-"];
/// Headers that `bind_headers` refuses by name. Clients omit or change them in the context request,
/// or they are hop-by-hop headers.
const UNSENT: [&str; 11] = [
    "accept",
    "accept-encoding",
    "connection",
    "expect",
    "idempotency-key",
    "keep-alive",
    "range",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

pub(crate) fn is_header_name(name: &str) -> bool {
    let is_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    !name.is_empty() && name.bytes().all(is_token)
}

/// Whether clients send this header with the same value in a request and in its context request.
/// `name` must be in lower case.
pub(crate) fn can_be_bound(name: &str) -> bool {
    is_header_name(name)
        && !UNSENT.contains(&name)
        && !UNSENT_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// The names of the bound headers, and a hash of their values. This format is saved in the store,
/// so it must stay compatible.
///
/// The names are stored so that every instance can check them, whatever its own options are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct BoundHeaders {
    pub(crate) names: BTreeSet<String>,
    hash: String,
}

impl BoundHeaders {
    /// `None` if no header is bound.
    pub(crate) fn of(
        names: &BTreeSet<String>,
        headers: &HeaderList,
    ) -> Result<Option<Self>, Error> {
        if names.is_empty() {
            return Ok(None);
        }
        Ok(Some(Self { names: names.clone(), hash: hash(names, headers)? }))
    }

    /// Whether the request's headers have the values that were bound at issue. If a header in
    /// `names` was not bound at issue, the request must not have it.
    pub(crate) fn match_up(
        bound: Option<&Self>,
        names: &BTreeSet<String>,
        headers: &HeaderList,
    ) -> bool {
        match bound {
            Some(bound) => hash(names, headers).is_ok_and(|hash| hash == bound.hash),
            None => headers.0.is_empty(),
        }
    }
}

/// Hashes one line, `name:values`, for each header that is present. Repeated headers are joined as
/// a proxy would join them, so that the hash survives such a proxy. The lines are unambiguous,
/// because names and values cannot contain a line feed.
fn hash(names: &BTreeSet<String>, headers: &HeaderList) -> Result<String, Error> {
    let mut lines = Vec::new();
    for name in names {
        let named = headers.0.iter().filter(|(own, _)| own == name);
        let values: Vec<_> = named.map(|(_, value)| value.trim_ascii()).collect();
        if !values.is_empty() {
            let separator = if name == "cookie" { b"; " } else { b", " };
            lines.extend([name.as_bytes(), b":", &values.join(&separator[..]), b"\n"].concat());
        }
    }
    Ok(BodyHash::of(lines)?.to_string())
}
