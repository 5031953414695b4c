//! Follows serde_json through the input, which does not tell its position.

/// A place in the input, at or after the end of the last token read.
///
/// Between there and the parser lie only white space and punctuation that the parser has
/// accepted. The cursor itself validates nothing.
pub(super) struct Cursor<'a> {
    input: &'a str,
    at: usize,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(input: &'a str) -> Self {
        Self { input, at: 0 }
    }

    /// Moves to the start of the next value or key and gives its first byte, or 0 at the end.
    #[inline]
    pub(super) fn seek_value(&mut self) -> u8 {
        while let Some(&byte) = self.input.as_bytes().get(self.at) {
            if !matches!(byte, b' ' | b'\n' | b'\r' | b'\t' | b',' | b':' | b']' | b'}') {
                return byte;
            }
            self.at += 1;
        }
        0
    }

    #[inline]
    pub(super) fn rest(&self) -> &'a str {
        self.input.get(self.at..).unwrap_or_default()
    }

    #[inline]
    pub(super) fn advance(&mut self, bytes: usize) {
        self.at += bytes;
    }

    /// Moves past a string that borrows from the input, and gives it with its quotes.
    #[inline]
    pub(super) fn pass_borrowed(&mut self, text: &'a str) -> &'a [u8] {
        let quote = text.as_ptr().addr() - self.input.as_ptr().addr() - 1;
        self.at = quote + text.len() + 2;
        self.input.as_bytes().get(quote..self.at).unwrap_or_default()
    }

    /// Moves past the next string.
    pub(super) fn pass_string(&mut self) {
        self.seek_value();
        self.at += string_len(self.rest().as_bytes());
    }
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
