//! The ASH request headers and the rules for reading them.

use std::str::FromStr;

use crate::limits::MAX_HEADER_BYTES;
use crate::{
    BodyHash, ChainHash, ContextId, Error, ErrorCode, Nonce, Proof, Result, ScopeHash, Timestamp,
};

/// The context's id. Required.
pub const CONTEXT_ID: &str = "x-ash-context-id";
/// When the request was signed, in Unix seconds. Required.
pub const TIMESTAMP: &str = "x-ash-ts";
/// The name that upstream's 2.3 SDKs use for [`TIMESTAMP`]. A request may use either name. If it
/// sends both, their values must be equal.
pub const OLDER_TIMESTAMP: &str = "x-ash-timestamp";
/// The proof. Required.
pub const PROOF: &str = "x-ash-proof";
/// The hash of the whole canonical body.
pub const BODY_HASH: &str = "x-ash-body-hash";
/// The context's nonce. Upstream servers require this header, although anyone who sees it can sign.
pub const NONCE: &str = "x-ash-nonce";
/// The hash of a scoped proof's field names.
pub const SCOPE_HASH: &str = "x-ash-scope-hash";
/// The hash of the previous proof in a chain.
pub const CHAIN_HASH: &str = "x-ash-chain-hash";

/// Upstream's 2.3 SDKs send this header. It is ignored, because the context decides the mode.
pub const OLDER_MODE: &str = "x-ash-mode";
/// Upstream's 2.3 SDKs send this header. It is ignored, because the context decides the scope.
pub const OLDER_SCOPE: &str = "x-ash-scope";

/// On a response: the code of a refusal, such as `ASH_PROOF_INVALID`.
pub const ERROR: &str = "x-ash-error";
/// On an error response: the request passed verification, so the error is the application's own.
pub const VERIFIED: &str = "x-ash-verified";

/// The length of an ASHv1 proof: a SHA-256 in unpadded Base64URL.
const V1_PROOF_LENGTH: usize = 43;

/// A request's ASH headers, parsed but not yet verified.
///
/// ```
/// use ash_core::headers::Headers;
///
/// let sent = [("X-ASH-Context-Id", "ctx-1"), ("x-ash-ts", " 1700000000 "), ("x-ash-proof", "…")];
/// let headers = Headers::extract(sent)?;
/// assert_eq!(headers.context_id().as_str(), "ctx-1");
/// assert!(headers.proof().is_err() && headers.body_hash()?.is_none());
/// # Ok::<(), ash_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Headers {
    pub(crate) context_id: ContextId,
    pub(crate) timestamp: Timestamp,
    pub(crate) proof: Sent<Proof>,
    pub(crate) body_hash: Sent<BodyHash>,
    pub(crate) nonce: Sent<Nonce>,
    pub(crate) scope_hash: Sent<ScopeHash>,
    pub(crate) chain_hash: Sent<ChainHash>,
}

impl Headers {
    /// Extracts the ASH headers from all of a request's headers, such as an `&http::HeaderMap`.
    pub fn extract(
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
    ) -> Result<Self> {
        let names = [
            CONTEXT_ID,
            TIMESTAMP,
            PROOF,
            BODY_HASH,
            NONCE,
            SCOPE_HASH,
            CHAIN_HASH,
            OLDER_TIMESTAMP,
        ];
        let [id, timestamp, proof, body_hash, nonce, scope_hash, chain_hash, older_timestamp] =
            &find(headers, names)?;
        let id = id.required()?;
        let timestamp = either_timestamp(timestamp, older_timestamp, proof)?;
        let proof = proof.required()?;
        Ok(Self {
            context_id: id.parse()?,
            timestamp: timestamp.parse()?,
            proof: Sent::read(proof),
            body_hash: Sent::read(body_hash.optional()?),
            nonce: Sent::read(nonce.optional()?),
            scope_hash: Sent::read(scope_hash.optional()?),
            chain_hash: Sent::read(chain_hash.optional()?),
        })
    }

    /// The id of the context that the request was signed with.
    pub fn context_id(&self) -> &ContextId {
        &self.context_id
    }

    /// When the request says that it was signed.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    /// The proof, or an error if it is malformed.
    pub fn proof(&self) -> Result<Proof> {
        match self.proof {
            Sent::Value(proof) => Ok(proof),
            Sent::Absent | Sent::Malformed => Err(Error::new(
                ErrorCode::ProofInvalid,
                "x-ash-proof must be 64 lower-case hexadecimal digits",
            )),
        }
    }

    /// The body's hash if it was sent, or an error if it is malformed.
    pub fn body_hash(&self) -> Result<Option<&BodyHash>> {
        self.body_hash.get(BODY_HASH)
    }

    /// The nonce if it was sent, or an error if it is malformed. Verify with the stored nonce, never
    /// with this one: whoever chooses the nonce can sign anything.
    pub fn nonce(&self) -> Result<Option<&Nonce>> {
        self.nonce.get(NONCE)
    }

    /// The scope's hash if it was sent, or an error if it is malformed.
    pub fn scope_hash(&self) -> Result<Option<&ScopeHash>> {
        self.scope_hash.get(SCOPE_HASH)
    }

    /// The previous proof's hash if it was sent, or an error if it is malformed.
    pub fn chain_hash(&self) -> Result<Option<&ChainHash>> {
        self.chain_hash.get(CHAIN_HASH)
    }
}

/// The timestamp, under whichever of its two names it was sent.
fn either_timestamp<'a, V: AsRef<[u8]>>(
    current: &'a SingleHeader<'_, V>,
    older: &'a SingleHeader<'_, V>,
    proof: &SingleHeader<'_, V>,
) -> Result<&'a str> {
    match (&current.value, &older.value) {
        (_, None) => current.required(),
        (Some(_), Some(_)) if current.required()? == older.required()? => current.required(),
        (Some(_), Some(_)) => {
            Err(older.breaks(&format!("differs from {TIMESTAMP}; send only one")))
        }
        // This is an ASHv1 request. The SDKs that send the older header also send it with ASHv1
        // proofs, which do not cover it. Report the timestamp as missing, because that is how a
        // server recognizes ASHv1.
        (None, Some(_)) if proof.optional()?.len() == V1_PROOF_LENGTH => current.required(),
        (None, Some(_)) => older.required(),
    }
}

/// A header value that is later compared with an expected one. A malformed value is not an error
/// yet: it fails that comparison, as any other wrong value does.
#[derive(Clone, Debug)]
pub(crate) enum Sent<T> {
    Absent,
    Malformed,
    Value(T),
}

impl<T: FromStr + PartialEq> Sent<T> {
    /// An empty value counts as absent, because upstream SDKs send one for a hash that does not
    /// apply.
    fn read(text: &str) -> Self {
        match text {
            "" => Self::Absent,
            _ => text.parse().map_or(Self::Malformed, Self::Value),
        }
    }

    fn get(&self, name: &str) -> Result<Option<&T>> {
        match self {
            Self::Absent => Ok(None),
            Self::Malformed => Err(Error::invalid(format!("the header {name} is malformed"))),
            Self::Value(value) => Ok(Some(value)),
        }
    }

    pub(crate) fn is_present(&self) -> bool {
        !matches!(self, Self::Absent)
    }

    pub(crate) fn contradicts(&self, expected: Option<&T>) -> bool {
        match self {
            Self::Absent => false,
            Self::Malformed => true,
            Self::Value(value) => Some(value) != expected,
        }
    }
}

/// One header, which occurred at most once.
pub(crate) struct SingleHeader<'n, V> {
    name: &'n str,
    value: Option<V>,
}

pub(crate) fn find<V, const N: usize>(
    headers: impl IntoIterator<Item = (impl AsRef<str>, V)>,
    names: [&str; N],
) -> Result<[SingleHeader<'_, V>; N]> {
    let mut wanted = names.map(|name| SingleHeader { name, value: None });
    for (name, value) in headers {
        let name = name.as_ref();
        if let Some(header) = wanted.iter_mut().find(|header| is_named(name, header.name))
            && header.value.replace(value).is_some()
        {
            return Err(header.breaks("is sent more than once"));
        }
    }
    Ok(wanted)
}

/// Compares header names, ignoring case. It tries an exact match first, which is faster, because
/// names are nearly always in lower case.
#[inline]
pub(crate) fn is_named(name: &str, wanted: &str) -> bool {
    name.len() == wanted.len() && (name == wanted || name.eq_ignore_ascii_case(wanted))
}

/// Whether a part of a header's value is this word, whatever its case and the space around it.
pub(crate) fn is(text: &[u8], word: &str) -> bool {
    text.trim_ascii().eq_ignore_ascii_case(word.as_bytes())
}

impl<V> SingleHeader<'_, V> {
    fn breaks(&self, rule: &str) -> Error {
        Error::invalid(format!("the header {} {rule}", self.name))
    }
}

impl<V: AsRef<[u8]>> SingleHeader<'_, V> {
    pub(crate) fn required(&self) -> Result<&str> {
        if self.value.is_none() {
            return Err(Error::new(
                ErrorCode::ProofMissing,
                format!(
                    "the header {} is missing; fetch a context and sign the request",
                    self.name
                ),
            ));
        }
        match self.optional()? {
            "" => Err(self.breaks("is empty")),
            value => Ok(value),
        }
    }

    /// The trimmed value, or an empty string.
    fn optional(&self) -> Result<&str> {
        let Some(value) = self.value.as_ref().map(AsRef::as_ref) else { return Ok("") };
        if value.len() > MAX_HEADER_BYTES {
            return Err(self.breaks(&format!("is over the limit of {MAX_HEADER_BYTES} bytes")));
        }
        let value = value.trim_ascii();
        // `fold` has no early exit, unlike `any`, so the compiler can vectorize it.
        if value.iter().fold(false, |any, &byte| any | byte.is_ascii_control() | (byte == b',')) {
            return Err(self.breaks(if value.contains(&b',') {
                "has several values, joined by a comma"
            } else {
                "has a control character"
            }));
        }
        simdutf8::basic::from_utf8(value).map_err(|_| self.breaks("is not UTF-8"))
    }
}
