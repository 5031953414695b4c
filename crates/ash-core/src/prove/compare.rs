//! Constant-time comparison of input whose length may differ.

use constant_time_eq::constant_time_eq;
use zeroize::Zeroizing;

use crate::limits::MIN_COMPARISON_BYTES;

/// Compares in a time that does not depend on where the inputs differ.
///
/// Both are padded to one length, of at least [`MIN_COMPARISON_BYTES`]. The `==` of this crate's
/// proofs, hashes and nonces is constant-time already.
///
/// ```
/// assert!(ash_core::timing_safe_eq("abc", "abc"));
/// assert!(!ash_core::timing_safe_eq("abc", "abc\0"));
/// ```
#[must_use]
pub fn timing_safe_eq(a: impl AsRef<[u8]>, b: impl AsRef<[u8]>) -> bool {
    let (a, b) = (a.as_ref(), b.as_ref());
    let width = a.len().max(b.len()).max(MIN_COMPARISON_BYTES);
    let padded = |bytes: &[u8]| {
        let mut padded = Zeroizing::new(Vec::with_capacity(width));
        padded.extend_from_slice(bytes);
        padded.resize(width, 0);
        padded
    };
    constant_time_eq(&padded(a), &padded(b)) & (a.len() == b.len())
}
