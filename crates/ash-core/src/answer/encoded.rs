//! Base64url text that is encoded only when it is first read.
//!
//! Few kept answers are ever fetched. So the memory store holds most of them as bytes, which saves
//! the encoding and a quarter of the memory.

use std::sync::OnceLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

/// A buffer with more room than this is shrunk, since its owner takes the length for its size.
const MAX_SPARE_BYTES: usize = 512;

#[derive(Clone)]
pub(super) enum Encoded {
    Text(Box<str>),
    Bytes { bytes: Vec<u8>, text: OnceLock<Box<str>> },
}

impl Encoded {
    pub(super) fn from_bytes(mut bytes: Vec<u8>) -> Self {
        bytes.shrink_to(bytes.len() + MAX_SPARE_BYTES);
        Self::Bytes { bytes, text: OnceLock::new() }
    }

    pub(super) fn as_str(&self) -> &str {
        match self {
            Self::Text(text) => text,
            Self::Bytes { bytes, text } => {
                text.get_or_init(|| URL_SAFE_NO_PAD.encode(bytes).into())
            }
        }
    }

    pub(super) fn text_len(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Bytes { bytes, .. } => text_len_for(bytes.len()),
        }
    }
}

impl PartialEq for Encoded {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Encoded {}

/// The length of the text for this many bytes.
pub(super) const fn text_len_for(bytes: usize) -> usize {
    (bytes * 4).div_ceil(3)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_have_the_length_of_their_text_and_equal_it() {
        for (bytes, text) in [(1, "_w"), (2, "__8"), (3, "____"), (4, "_____w")] {
            let encoded = Encoded::from_bytes(vec![255; bytes]);
            assert_eq!(encoded.text_len(), text.len());
            assert!(encoded == Encoded::Text(text.into()) && encoded != Encoded::Text("AA".into()));
        }
    }

    #[test]
    fn a_large_buffer_with_few_bytes_is_shrunk() {
        let encoded = Encoded::from_bytes(Vec::with_capacity(40_000));
        assert!(matches!(encoded, Encoded::Bytes { bytes, .. } if bytes.capacity() < 1000));
    }
}
