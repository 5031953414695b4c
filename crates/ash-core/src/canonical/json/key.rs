//! How keys sort: by the UTF-16 units of their unescaped text.

use std::cmp::Ordering;

use super::part;
use super::string::SHORT_ESCAPES;

/// Where a key lies in the output, with its quotes. The size limit keeps offsets in 32 bits.
#[derive(Clone, Copy, Default)]
pub(super) struct Key {
    /// Eight of the key's [`sort_bytes`], for fast comparison. They come from its start, or from
    /// just after the text that all of the object's keys share. If two keys differ in `prefix`, it
    /// gives their order.
    prefix: u64,
    start: u32,
    len: u32,
}

impl Key {
    /// Describes a key that was written to the output at `start`. The first `len` bytes of `json`
    /// are the key, as a canonical string.
    #[inline]
    pub(super) fn new(start: usize, json: &[u8], len: usize) -> Self {
        let prefix = plain_prefix(json, len).unwrap_or_else(|| any_prefix(json, len));
        Self { prefix, start: start as u32, len: len as u32 }
    }

    #[inline]
    pub(super) fn start(&self) -> usize {
        self.start as usize
    }

    #[inline(always)]
    pub(super) fn compare(&self, other: &Self, out: &[u8]) -> Ordering {
        if self.prefix == other.prefix {
            return self.compare_text(other, out);
        }
        self.prefix.cmp(&other.prefix)
    }

    /// The length of the text that both keys start with.
    pub(super) fn shared_len(&self, other: &Self, out: &[u8]) -> usize {
        shared_len(unquoted(self.text(out)), unquoted(other.text(out)))
    }

    /// Recomputes `prefix` from the text after the first `shared` bytes. Every key that this one
    /// will be compared with must start with those same bytes.
    pub(super) fn skip(&mut self, shared: usize, out: &[u8]) {
        self.prefix = prefix(part(unquoted(self.text(out)), shared..));
    }

    /// Compares the whole keys. It is seldom needed, so it is not inlined into the sort's loops.
    #[inline(never)]
    fn compare_text(&self, other: &Self, out: &[u8]) -> Ordering {
        compare_keys(self.text(out), other.text(out))
    }

    #[inline]
    fn text<'a>(&self, out: &'a [u8]) -> &'a [u8] {
        part(out, self.start()..self.start() + self.len as usize)
    }
}

/// Reads a key's `prefix` with one 8-byte load. `None` if those bytes have an escape or are not
/// ASCII.
#[inline]
fn plain_prefix(json: &[u8], len: usize) -> Option<u64> {
    let word = u64::from_be_bytes(*json.get(1..)?.first_chunk()?);
    let beyond_key = u64::MAX.checked_shr(8 * (len - 2).min(8) as u32).unwrap_or(0);
    let prefix = word & !beyond_key;
    // XOR turns a backslash into zero. Subtracting one then sets that byte's top bit.
    let borrowed =
        (prefix ^ u64::from_be_bytes([b'\\'; 8])).wrapping_sub(u64::from_be_bytes([1; 8]));
    ((prefix | borrowed) & u64::from_be_bytes([0x80; 8]) == 0).then_some(prefix)
}

#[cold]
fn any_prefix(json: &[u8], len: usize) -> u64 {
    prefix(unquoted(part(json, ..len)))
}

fn prefix(escaped: &[u8]) -> u64 {
    let mut prefix = [0; 8];
    prefix.iter_mut().zip(sort_bytes(escaped)).for_each(|(slot, byte)| *slot = byte);
    u64::from_be_bytes(prefix)
}

/// Orders two canonical strings, given with their quotes.
pub(crate) fn compare_keys(a: &[u8], b: &[u8]) -> Ordering {
    let (a, b) = (unquoted(a), unquoted(b));
    let shared = shared_len(a, b);
    sort_bytes(a.split_at(shared).1).cmp(sort_bytes(b.split_at(shared).1))
}

/// The length of a common prefix of two texts. It never ends inside an escape sequence.
#[inline]
fn shared_len(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let mut shared = 8 * words.take_while(|(a, b)| a == b).count();
    shared += a.iter().skip(shared).zip(b.iter().skip(shared)).take_while(|(a, b)| a == b).count();
    escape_start(a.split_at(shared).0).unwrap_or(shared)
}

/// The start of an escape that may reach past the end of this text.
fn escape_start(text: &[u8]) -> Option<usize> {
    let distance = text.iter().rev().take(5).position(|&byte| byte == b'\\')?;
    let last = text.len() - 1 - distance;
    // A run of backslashes pairs up from its first.
    let before = text.split_at(last).0.iter().rev().take_while(|&&byte| byte == b'\\').count();
    Some(last - before % 2)
}

fn unquoted(string: &[u8]) -> &[u8] {
    match string {
        [_, text @ .., _] => text,
        _ => &[],
    }
}

/// The unescaped text, as bytes that sort in UTF-16 order.
fn sort_bytes(mut escaped: &[u8]) -> impl Iterator<Item = u8> {
    std::iter::from_fn(move || {
        let byte;
        (byte, escaped) = match escaped {
            [] => return None,
            [b'\\', b'u', _, _, high, low, rest @ ..] => {
                (u8::from_be_bytes(const_hex::decode_to_array([*high, *low]).ok()?), rest)
            }
            [b'\\', letter, rest @ ..] => {
                (SHORT_ESCAPES.iter().find(|(_, known)| known == letter)?.0, rest)
            }
            // UTF-8 sorts as UTF-16 does, except for U+E000 to U+FFFF. These start with the bytes
            // EE and EF, and belong after the supplementary planes, which start with F0 to F4.
            [lead @ (0xEE | 0xEF), rest @ ..] => (lead + 0x10, rest),
            [byte, rest @ ..] => (*byte, rest),
        };
        Some(byte)
    })
}
