//! Strings: how they are escaped, and how they sort as keys.

use std::cmp::Ordering;

use crate::canonical::text::nfc;

/// The characters with a two-byte escape, and the letter for each.
const SHORT_ESCAPES: [(u8, u8); 7] = [
    (b'"', b'"'),
    (b'\\', b'\\'),
    (b'\n', b'n'),
    (b'\r', b'r'),
    (b'\t', b't'),
    (0x08, b'b'),
    (0x0C, b'f'),
];

/// Writes `text` as a canonical string: normalized, escaped and in quotes.
pub(crate) fn quote(text: &str, out: &mut Vec<u8>) {
    out.push(b'"');
    for run in nfc(text).as_bytes().split_inclusive(|&byte| needs_escape(byte)) {
        match run.split_last() {
            Some((&last, plain)) if needs_escape(last) => {
                out.extend_from_slice(plain);
                escape(last, out);
            }
            _ => out.extend_from_slice(run),
        }
    }
    out.push(b'"');
}

fn needs_escape(byte: u8) -> bool {
    byte < 0x20 || byte == b'"' || byte == b'\\'
}

fn escape(byte: u8, out: &mut Vec<u8>) {
    if let Some(&(_, letter)) = SHORT_ESCAPES.iter().find(|(plain, _)| *plain == byte) {
        out.extend_from_slice(&[b'\\', letter]);
    } else {
        let mut digits = [0; 2];
        out.extend_from_slice(b"\\u00");
        out.extend_from_slice(base16ct::lower::encode(&[byte], &mut digits).unwrap_or_default());
    }
}

/// Orders canonical strings, given with their quotes, by the UTF-16 units of their text.
pub(crate) fn compare_keys(a: &[u8], b: &[u8]) -> Ordering {
    let (a, b) = (unquoted(a), unquoted(b));
    // Equal blocks decide nothing, but one with a backslash may end inside an escape.
    let blocks = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let shared = 8 * blocks.take_while(|(a, b)| a == b && !a.contains(&b'\\')).count();
    let rest = |key| sort_bytes(<[u8]>::get(key, shared..).unwrap_or_default());
    rest(a).cmp(rest(b))
}

/// A number made of a key's first eight bytes. Where two differ, they order as their keys do.
///
/// `json` starts with the key, which is `len` bytes long with its quotes.
#[inline]
pub(super) fn key_prefix(json: &[u8], len: usize) -> u64 {
    let mut prefix = [0; 8];
    let key = unquoted(json.get(..len).unwrap_or_default());
    prefix.iter_mut().zip(sort_bytes(key)).for_each(|(slot, byte)| *slot = byte);
    u64::from_be_bytes(prefix)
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
                let mut byte = [0];
                base16ct::lower::decode([*high, *low], &mut byte).ok()?;
                (u8::from_be_bytes(byte), rest)
            }
            [b'\\', letter, rest @ ..] => {
                (SHORT_ESCAPES.iter().find(|(_, known)| known == letter)?.0, rest)
            }
            // UTF-8 sorts as UTF-16 does, but for U+E000 to U+FFFF. These start with the bytes
            // EE and EF, and belong after the supplementary planes, which start with F0 to F4.
            [lead @ (0xEE | 0xEF), rest @ ..] => (lead + 0x10, rest),
            [byte, rest @ ..] => (*byte, rest),
        };
        Some(byte)
    })
}
