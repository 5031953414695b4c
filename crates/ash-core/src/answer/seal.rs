//! Encrypts and decrypts answers with AES-256-GCM, under a key derived from the context's nonce.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::aead::{self, AES_256_GCM, Aad, LessSafeKey, UnboundKey};
use zeroize::Zeroizing;

use super::encoded::{Encoded, text_len_for};
use super::{Answer, MAX_PLAIN_BYTES, plain};
use crate::prove::random_bytes;
use crate::{BodyHash, Context, Error, ErrorCode, Result, Signature, VerifiedProof};

const IV_BYTES: usize = aead::NONCE_LEN;
const TAG_BYTES: usize = 16;
const MAX_SEALED_CHARS: usize = text_len_for(IV_BYTES + MAX_PLAIN_BYTES + TAG_BYTES);
/// Room for the head of a usual answer, so that its buffer is allocated once.
const USUAL_HEAD_BYTES: usize = 512;

/// The key that encrypts ("seals") and decrypts ("opens") the answer to one call. It is tied to the
/// call's context, endpoint and signed body.
///
/// The key does not depend on the timestamp, so a retry that was signed again can still open the
/// answer to the first attempt. The key is wiped on drop and never printed.
#[derive(Clone)]
pub struct AnswerKey {
    key: Zeroizing<[u8; 32]>,
    /// The associated data, `contextId|binding|hash`. It is authenticated, but not stored.
    call: Vec<u8>,
}

impl AnswerKey {
    /// The key for a client, from the context that it signed with.
    pub fn for_signature(context: &Context, signature: &Signature) -> Self {
        Self::new(context, &signature.statement.body)
    }

    /// The key for a server, from the context that it verified with.
    pub fn for_verified(context: &Context, verified: &VerifiedProof) -> Self {
        Self::new(context, &verified.statement.body)
    }

    fn new(context: &Context, signed: &BodyHash) -> Self {
        let (id, binding) = (context.id.as_str(), context.binding.as_str());
        let call = [id.as_bytes(), binding.as_bytes(), &signed.hex()].join(&b'|');
        Self { key: context.nonce.answer_key(), call }
    }

    /// Encrypts an answer. If the body would take it past [`MAX_PLAIN_BYTES`], the body is left
    /// out, and the answer opens with a `body` of `None`. Fails if the headers alone are too long.
    pub fn seal(&self, answer: &Answer) -> Result<SealedAnswer> {
        let iv = random_bytes::<IV_BYTES>()?;
        let body_bytes = answer.body.as_ref().map_or(0, Vec::len).min(MAX_PLAIN_BYTES);
        let mut sealed = Vec::with_capacity(IV_BYTES + USUAL_HEAD_BYTES + body_bytes + TAG_BYTES);
        sealed.extend_from_slice(iv.as_slice());
        plain::write(answer, &mut sealed)?;

        let (iv, plain) =
            (aead::Nonce::assume_unique_for_key(*iv), sealed.split_at_mut(IV_BYTES).1);
        let tag = (self.cipher())
            .and_then(|cipher| cipher.seal_in_place_separate_tag(iv, Aad::from(&self.call), plain))
            .map_err(|_| Error::new(ErrorCode::Internal, "the answer could not be sealed"))?;
        sealed.extend_from_slice(tag.as_ref());
        Ok(SealedAnswer(Encoded::from_bytes(sealed)))
    }

    /// Decrypts an answer. Fails if it was sealed for another call, or has been changed since.
    pub fn open(&self, sealed: &SealedAnswer) -> Result<Answer> {
        let mut bytes = URL_SAFE_NO_PAD.decode(sealed.as_str()).map_err(|_| not_sealed())?;
        let (iv, rest) = bytes.split_first_chunk_mut::<IV_BYTES>().ok_or_else(not_sealed)?;
        let iv = aead::Nonce::assume_unique_for_key(*iv);
        let plain = (self.cipher())
            .and_then(|cipher| cipher.open_in_place(iv, Aad::from(&self.call), rest))
            .map_err(|_| {
                let message = "the answer was changed, or was sealed for another call";
                Error::new(ErrorCode::ProofInvalid, message)
            })?;
        plain::read(plain).ok_or_else(|| Error::invalid("the opened answer's head is malformed"))
    }

    fn cipher(&self) -> Result<LessSafeKey, ring::error::Unspecified> {
        UnboundKey::new(&AES_256_GCM, self.key.as_slice()).map(LessSafeKey::new)
    }
}

impl fmt::Debug for AnswerKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AnswerKey([REDACTED])")
    }
}

/// An encrypted answer, as it is stored and sent: at most 62,843 characters of base64url, without
/// padding.
#[derive(Clone, PartialEq, Eq)]
pub struct SealedAnswer(Encoded);

impl SealedAnswer {
    /// The base64url text.
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    /// For `ash-server`: the length of [`as_str`](Self::as_str), without the work of encoding.
    #[doc(hidden)]
    pub fn text_len(&self) -> usize {
        self.0.text_len()
    }
}

impl FromStr for SealedAnswer {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
        if !(1..=MAX_SEALED_CHARS).contains(&text.len()) || !text.bytes().all(allowed) {
            return Err(not_sealed());
        }
        Ok(Self(Encoded::Text(text.into())))
    }
}

impl fmt::Debug for SealedAnswer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SealedAnswer({} characters)", self.text_len())
    }
}

fn not_sealed() -> Error {
    Error::invalid(format!(
        "a sealed answer must be base64url without padding, of at most {MAX_SEALED_CHARS} characters"
    ))
}
