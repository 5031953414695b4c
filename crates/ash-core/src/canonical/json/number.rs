//! Numbers, printed as ECMAScript prints them. Plain 64-bit integers keep their digits.

use super::Loss;

/// A double gives back every decimal of this many digits unchanged.
const EXACT_DIGITS: usize = 15;

/// The text of a well-formed number.
pub(super) struct Number<'a> {
    text: &'a str,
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
    pub(super) fn scan(json: &'a str) -> Self {
        let bytes = json.as_bytes();
        let digits_at = |at: usize| count_digits(bytes.get(at..).unwrap_or_default());

        let mut end = usize::from(bytes.first() == Some(&b'-'));
        let whole = digits_at(end);
        end += whole;
        let mut fraction = 0;
        if bytes.get(end) == Some(&b'.') {
            fraction = digits_at(end + 1);
            end += 1 + fraction;
        }
        let has_exponent = matches!(bytes.get(end), Some(b'e' | b'E'));
        if has_exponent {
            // What follows the `e` is a sign or a first digit.
            end += 2 + digits_at(end + 2);
        }
        Self { text: json.get(..end).unwrap_or_default(), whole, fraction, has_exponent }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.text.len()
    }

    /// The canonical form, where it can be read off the text with no conversion.
    #[inline]
    pub(super) fn as_canonical(&self) -> Option<&'a [u8]> {
        let text = if self.is_plain_integer() {
            let fits = self.whole <= 18
                || self.text.parse::<u64>().is_ok()
                || self.text.parse::<i64>().is_ok();
            fits.then_some(self.text)?
        } else if self.has_exponent || self.whole + self.fraction > EXACT_DIGITS || self.is_tiny() {
            return None;
        } else {
            let trimmed = self.text.trim_end_matches('0');
            trimmed.strip_suffix('.').unwrap_or(trimmed)
        };
        Some(if text == "-0" { b"0" } else { text.as_bytes() })
    }

    /// Rounds to the nearest double and prints that.
    pub(super) fn write_as_double(&self, out: &mut Vec<u8>) -> Result<Option<Loss>, OutOfRange> {
        let value = self.text.parse().ok().filter(|v: &f64| v.is_finite()).ok_or(OutOfRange)?;
        if (1e-4..1e15).contains(&value.abs()) {
            // zmij is faster than ryu-js, and in this range differs only by a final ".0".
            let mut buffer = zmij::Buffer::new();
            let printed = buffer.format_finite(value);
            out.extend_from_slice(printed.strip_suffix(".0").unwrap_or(printed).as_bytes());
            return Ok(None);
        }
        let mut buffer = ryu_js::Buffer::new();
        let printed = buffer.format_finite(value);
        out.extend_from_slice(printed.as_bytes());
        let rounded = self.is_plain_integer() && !significand(printed).eq(significand(self.text));
        Ok(rounded.then_some(Loss::RoundedInteger))
    }

    fn is_plain_integer(&self) -> bool {
        self.fraction == 0 && !self.has_exponent
    }

    /// Below 0.000001, ECMAScript prints an exponent.
    fn is_tiny(&self) -> bool {
        self.text.strip_prefix('-').unwrap_or(self.text).starts_with("0.000000")
    }
}

#[inline]
fn count_digits(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|byte| byte.is_ascii_digit()).count()
}

/// The digits of a large number, without its point, exponent and trailing zeros.
fn significand(number: &str) -> impl Iterator<Item = u8> {
    let digits = number.split_once('e').map_or(number, |(digits, _)| digits);
    digits.trim_end_matches('0').bytes().filter(u8::is_ascii_digit)
}
