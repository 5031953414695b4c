//! Tracks serde_json's position in the input, because serde_json does not expose it.

use super::part;

/// A place in the input, at or after the end of the last token read.
///
/// Between there and the parser lie only white space and punctuation that the parser has
/// accepted. The cursor itself validates nothing.
pub(super) struct Cursor<'a> {
    input: &'a [u8],
    at: usize,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(input: &'a str) -> Self {
        Self { input: input.as_bytes(), at: 0 }
    }

    /// Moves to the start of the next value or key. Returns its first byte, or 0 at the end.
    #[inline]
    pub(super) fn seek_value(&mut self) -> u8 {
        let mut at = self.at;
        loop {
            match self.input.get(at).copied().unwrap_or(0) {
                b' ' | b'\r' | b'\t' | b',' | b':' | b']' | b'}' => at += 1,
                b'\n' => at += 1 + indentation(self.from(at + 1)),
                first => {
                    self.at = at;
                    return first;
                }
            }
        }
    }

    #[inline]
    pub(super) fn offset(&self) -> usize {
        self.at
    }

    #[inline]
    pub(super) fn rest(&self) -> &'a [u8] {
        self.from(self.at)
    }

    #[inline]
    pub(super) fn advance(&mut self, bytes: usize) {
        self.at += bytes;
        debug_assert!(self.at <= self.input.len(), "the cursor has left the input");
    }

    /// Moves past a token that is known to be next.
    #[inline]
    pub(super) fn pass(&mut self, token: &[u8]) {
        debug_assert!(self.rest().starts_with(token), "the cursor is not at the parser's token");
        self.advance(token.len());
    }

    /// If the cursor is at an array with only numbers and no white space, the offset of the array's
    /// closing bracket.
    #[inline]
    pub(super) fn end_of_numbers(&self) -> Option<usize> {
        // This range holds `+`, `,`, `-`, `.` and the digits. The parser refuses its `/`.
        let is_numeric = |byte: &u8| matches!(byte, b'+'..=b'9');
        let mut end = self.at + 1;
        // A fold has no early exit, so it is vectorized.
        while let Some(block) = self.from(end).first_chunk::<8>()
            && block.iter().fold(true, |all, byte| all & is_numeric(byte))
        {
            end += 8;
        }
        end += self.from(end).iter().take_while(|byte| is_numeric(byte)).count();
        (self.input.get(end) == Some(&b']')).then_some(end)
    }

    /// Moves past a string that borrows from the input. Returns the input from its opening quote
    /// on.
    #[inline]
    pub(super) fn pass_borrowed(&mut self, text: &'a str) -> &'a [u8] {
        let quote = text.as_ptr().addr() - self.input.as_ptr().addr() - 1;
        if cfg!(debug_assertions) {
            let next = self.seek_value();
            debug_assert_eq!((next, self.at), (b'"', quote), "the cursor has lost the parser");
        }
        self.at = quote + 1 + text.len();
        self.pass(b"\"");
        self.from(quote)
    }

    /// Moves past the next string, and returns that string with its quotes.
    pub(super) fn pass_string(&mut self) -> &'a [u8] {
        let next = self.seek_value();
        debug_assert_eq!(next, b'"', "the cursor is not at the parser's string");
        let string = self.rest().split_at(string_len(self.rest())).0;
        self.at += string.len();
        string
    }

    #[inline]
    fn from(&self, offset: usize) -> &'a [u8] {
        part(self.input, offset..)
    }
}

/// Counts leading spaces, eight at a time. It may stop short near the end.
#[inline]
fn indentation(line: &[u8]) -> usize {
    let mut count = 0;
    for &word in line.as_chunks::<8>().0 {
        let others = u64::from_le_bytes(word) ^ u64::from_le_bytes([b' '; 8]);
        if others != 0 {
            return count + others.trailing_zeros() as usize / 8;
        }
        count += 8;
    }
    count
}

/// The length, with both quotes, of the well-formed string that `json` starts with.
#[inline]
pub(crate) fn string_len(json: &[u8]) -> usize {
    let mut at = 1;
    while let Some(found) = json.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        at += found;
        if json.get(at) == Some(&b'"') {
            return at + 1;
        }
        at += 2;
    }
    json.len()
}
