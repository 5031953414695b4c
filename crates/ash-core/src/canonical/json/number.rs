//! Numbers, printed as ECMAScript prints them. Plain 64-bit integers keep their digits.

use super::{Loss, part};

/// A decimal with at most this many digits survives a round trip through an `f64`.
const EXACT_DIGITS: usize = 15;

/// The text of a well-formed number.
pub(super) struct Number<'a> {
    text: &'a [u8],
    /// Digits before the point.
    whole: usize,
    /// Digits after the point.
    fraction: usize,
    has_exponent: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("a number is too large for a double")]
pub(super) struct OutOfRange;

impl<'a> Number<'a> {
    /// Measures the number that `json` starts with.
    #[inline]
    pub(super) fn scan(json: &'a [u8]) -> Self {
        let digits_at = |at: usize| count_digits(part(json, at..));

        let mut end = usize::from(json.first() == Some(&b'-'));
        let whole = digits_at(end);
        end += whole;
        let mut fraction = 0;
        if json.get(end) == Some(&b'.') {
            fraction = digits_at(end + 1);
            end += 1 + fraction;
        }
        let has_exponent = matches!(json.get(end), Some(b'e' | b'E'));
        if has_exponent {
            // What follows the `e` is a sign or a first digit.
            end += 2 + digits_at(end + 2);
        }
        Self { text: part(json, ..end), whole, fraction, has_exponent }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.text.len()
    }

    /// The fast path: if the canonical form is a prefix of the text, the length of that prefix.
    /// `None` if the number has to be converted to a double.
    #[inline]
    pub(super) fn canonical_len(&self) -> Option<usize> {
        let text = if self.is_plain_integer() {
            (self.whole <= 18 || self.fits_64_bits()).then_some(self.text)?
        } else if self.has_exponent || self.whole + self.fraction > EXACT_DIGITS || self.is_tiny() {
            return None;
        } else {
            let trimmed = without_trailing_zeros(self.text);
            trimmed.strip_suffix(b".").unwrap_or(trimmed)
        };
        (text != b"-0").then_some(text.len())
    }

    /// Rounds to the nearest double and prints that.
    pub(super) fn write_as_double(&self, out: &mut Vec<u8>) -> Result<Option<Loss>, OutOfRange> {
        let value: f64 = fast_float2::parse(self.text).map_err(|_| OutOfRange)?;
        if write_usual(value, out).is_some() {
            return Ok(None);
        }
        if !value.is_finite() {
            return Err(OutOfRange);
        }
        let mut buffer = ryu_js::Buffer::new();
        let printed = buffer.format_finite(value).as_bytes();
        out.extend_from_slice(printed);
        let rounded = self.is_plain_integer() && !significand(printed).eq(significand(self.text));
        Ok(rounded.then_some(Loss::RoundedInteger))
    }

    fn is_plain_integer(&self) -> bool {
        self.fraction == 0 && !self.has_exponent
    }

    fn fits_64_bits(&self) -> bool {
        str::from_utf8(self.text)
            .is_ok_and(|text| text.parse::<u64>().is_ok() || text.parse::<i64>().is_ok())
    }

    /// Below 0.000001, ECMAScript prints an exponent.
    fn is_tiny(&self) -> bool {
        self.text.strip_prefix(b"-").unwrap_or(self.text).starts_with(b"0.000000")
    }
}

/// The fast path for decimals with too many digits to copy, which make up much of some bodies. If
/// `json` starts with one, this writes it without a separate scan, and returns its length in the
/// input.
#[inline]
pub(super) fn write_long_decimal(json: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    let [_, start @ ..] = json.first_chunk::<{ EXACT_DIGITS + 2 }>()?;
    // A fold has no early exit, so it is vectorized.
    let is_long =
        start.iter().fold(true, |all, &byte| all & (byte.is_ascii_digit() | (byte == b'.')));
    if !is_long || !start.iter().fold(false, |any, &byte| any | (byte == b'.')) {
        return None;
    }
    let (value, len) = fast_float2::parse_partial(json).ok()?;
    write_usual(value, out).map(|()| len)
}

/// Writes a number of ordinary magnitude with zmij, which is faster than ryu-js. In this range
/// their output differs only by a final `.0`. Returns `None` outside the range.
#[inline]
fn write_usual(value: f64, out: &mut Vec<u8>) -> Option<()> {
    (1e-4..1e15).contains(&value.abs()).then(|| {
        let mut buffer = zmij::Buffer::new();
        let printed = buffer.format_finite(value).as_bytes();
        out.extend_from_slice(printed.strip_suffix(b".0").unwrap_or(printed));
    })
}

/// Counts leading digits, eight at a time.
#[inline]
fn count_digits(json: &[u8]) -> usize {
    let (words, tail) = json.as_chunks::<8>();
    for (index, &word) in words.iter().enumerate() {
        // XOR turns a digit into 0 to 9. Adding 0x76 then sets the top bit of any larger byte.
        let values = u64::from_le_bytes(word) ^ u64::from_le_bytes([b'0'; 8]);
        let carried = values.wrapping_add(u64::from_le_bytes([0x76; 8]));
        let others = (values | carried) & u64::from_le_bytes([0x80; 8]);
        if others != 0 {
            return 8 * index + others.trailing_zeros() as usize / 8;
        }
    }
    8 * words.len() + tail.iter().take_while(|byte| byte.is_ascii_digit()).count()
}

fn without_trailing_zeros(mut digits: &[u8]) -> &[u8] {
    while let [rest @ .., b'0'] = digits {
        digits = rest;
    }
    digits
}

/// The digits of a large number, without its sign, point, exponent and trailing zeros.
fn significand(number: &[u8]) -> impl Iterator<Item = &u8> {
    let digits = number.split(|&byte| byte == b'e').next().unwrap_or(number);
    without_trailing_zeros(digits).iter().filter(|byte| byte.is_ascii_digit())
}
