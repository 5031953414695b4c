//! The specification's limits.

use std::time::Duration;

/// Levels of JSON nesting. A value inside this many containers is refused.
pub const MAX_JSON_DEPTH: usize = 64;
/// Bytes in a body, both as sent and in canonical form.
pub const MAX_BODY_BYTES: usize = 10 * 1024 * 1024;
/// Parameters in a query or form.
pub const MAX_PARAMETERS: usize = 1024;
/// Hexadecimal digits in the shortest nonce.
pub const MIN_NONCE_CHARS: usize = 32;
/// Hexadecimal digits in the longest nonce.
pub const MAX_NONCE_CHARS: usize = 512;
/// Characters in a context id.
pub const MAX_CONTEXT_ID_CHARS: usize = 256;
/// Bytes in a binding.
pub const MAX_BINDING_BYTES: usize = 8192;
/// Bytes in the value of an ASH header.
pub const MAX_HEADER_BYTES: usize = 4096;
/// Fields in a scope.
pub const MAX_SCOPE_FIELDS: usize = 100;
/// Characters in one scope field.
pub const MAX_SCOPE_FIELD_CHARS: usize = 64;
/// Bytes in a scope's fields, joined by one-byte separators.
pub const MAX_SCOPE_BYTES: usize = 4096;
/// Keys and indices in one scope field.
pub const MAX_SCOPE_DEPTH: usize = 32;
/// Array elements that a scope may span: the sum, over its indices, of the index plus one.
pub const MAX_SCOPE_ELEMENTS: usize = 10_000;
/// The last valid timestamp, at the start of the year 3000.
pub const MAX_TIMESTAMP: u64 = 32_503_680_000;
/// [`timing_safe_eq`](crate::timing_safe_eq) pads shorter inputs to this many bytes.
pub const MIN_COMPARISON_BYTES: usize = 2048;
/// How old a timestamp may be, unless configured.
pub const DEFAULT_MAX_AGE: Duration = Duration::from_secs(300);
/// How far ahead a timestamp may be, unless configured.
pub const DEFAULT_CLOCK_SKEW: Duration = Duration::from_secs(30);
