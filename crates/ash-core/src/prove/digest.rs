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
    pub(super) fn hmac(key: &[u8], parts: &[&[u8]]) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, key);
        Self::from_ring(hmac::sign(&key, &parts.join(&b'|')).as_ref())
    }

    /// Reads 64 hexadecimal digits in either case.
    pub(super) fn from_hex(hex: &[u8]) -> Option<Self> {
        let mut bytes = [0; 32];
        let decoded = base16ct::mixed::decode(hex, &mut bytes).ok()?.len();
        (decoded == bytes.len()).then_some(Self(bytes))
    }

    pub(super) fn hex(&self) -> [u8; 64] {
        let mut hex = [0; 64];
        // This fails only for a buffer that is too short.
        let _ = base16ct::lower::encode(&self.0, &mut hex);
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
