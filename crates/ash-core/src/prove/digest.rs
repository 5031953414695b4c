//! SHA-256 and HMAC-SHA256, and the 32 bytes that they give.

use std::fmt;

use constant_time_eq::constant_time_eq_32;
use ring::{digest, hmac};

#[derive(Clone, Copy, Eq)]
pub(super) struct Digest(pub(super) [u8; 32]);

impl Digest {
    pub(super) fn sha256(bytes: &[u8]) -> Self {
        Self::from_ring(digest::digest(&digest::SHA256, bytes).as_ref())
    }

    /// The HMAC of `parts`, joined by `|`.
    #[inline]
    pub(super) fn hmac(key: &[u8], parts: &[&[u8]]) -> Self {
        let mut message = Vec::with_capacity(parts.iter().map(|part| part.len() + 1).sum());
        for part in parts {
            message.extend_from_slice(part);
            message.push(b'|');
        }
        message.pop();
        Self::from_ring(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), &message).as_ref())
    }

    /// Reads 64 hexadecimal digits in either case.
    pub(super) fn from_hex(hex: &[u8]) -> Option<Self> {
        // Check the length too, because the decoder also accepts a `0x` prefix.
        const_hex::decode_to_array(hex).ok().filter(|_| hex.len() == 64).map(Self)
    }

    pub(super) fn hex(&self) -> [u8; 64] {
        let mut hex = [0; 64];
        // This fails only for a buffer of the wrong length.
        let _ = const_hex::encode_to_slice(self.0.as_slice(), &mut hex);
        hex
    }

    fn from_ring(output: &[u8]) -> Self {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(output);
        Self(bytes)
    }
}

impl PartialEq for Digest {
    fn eq(&self, other: &Self) -> bool {
        constant_time_eq_32(&self.0, &other.0)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(str::from_utf8(&self.hex()).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
