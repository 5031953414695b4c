//! How strings are escaped.

use crate::canonical::nfc::nfc;

/// The characters with a two-byte escape, and the letter for each.
pub(super) const SHORT_ESCAPES: [(u8, u8); 7] = [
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
    let text = nfc(text);
    let mut rest = text.as_bytes();
    loop {
        let (plain, special) = rest.split_at(plain_len(rest));
        out.extend_from_slice(plain);
        let [byte, after @ ..] = special else { break };
        escape(*byte, out);
        rest = after;
    }
    out.push(b'"');
}

/// The length of the start of `text` that needs no escape.
fn plain_len(text: &[u8]) -> usize {
    let is_plain = |&byte: &u8| (byte >= 0x20) & (byte != b'"') & (byte != b'\\');
    // A fold has no early exit, so it is vectorized.
    let all_plain = |block: &&[u8; 16]| block.iter().fold(true, |all, byte| all & is_plain(byte));
    let blocks = 16 * text.as_chunks().0.iter().take_while(all_plain).count();
    blocks + text.iter().skip(blocks).take_while(|byte| is_plain(byte)).count()
}

fn escape(byte: u8, out: &mut Vec<u8>) {
    if let Some(&(_, letter)) = SHORT_ESCAPES.iter().find(|(plain, _)| *plain == byte) {
        out.extend_from_slice(&[b'\\', letter]);
    } else {
        out.extend_from_slice(b"\\u00");
        out.extend_from_slice(const_hex::const_encode::<1, false>(&[byte]).as_bytes());
    }
}

/// Whether a well-formed string has only escapes that [`quote`] would write. It may return `false`
/// for a string that does, which only costs a rewrite.
pub(super) fn has_canonical_escapes(json: &[u8]) -> bool {
    memchr::memchr_iter(b'\\', json).all(|at| !matches!(json.get(at + 1), Some(b'u' | b'/')))
}
