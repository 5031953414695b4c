//! The plaintext format of an answer: one line of JSON (the head), a line feed, and the body.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::{Answer, MAX_PLAIN_BYTES};
use crate::{Error, Result};

/// The line of JSON. Unknown members are ignored, so that a later server can add some.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Head<'a> {
    status: u16,
    headers: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    proof: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    body_omitted: bool,
}

/// Appends the answer to `out`, without its body if that would take it past the limit.
pub(super) fn write(answer: &Answer, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len();
    let headers = answer.headers.iter().map(|(name, value)| (name.into(), as_text(value)));
    let mut head = Head {
        status: answer.status,
        headers: headers.collect(),
        proof: answer.proof.to_string(),
        body_omitted: false,
    };
    if let Some(body) = &answer.body {
        write_line(&head, out)?;
        if out.len() - start + body.len() <= MAX_PLAIN_BYTES {
            out.extend_from_slice(body);
            return Ok(());
        }
        out.truncate(start);
    }
    head.body_omitted = true;
    write_line(&head, out)?;
    if out.len() - start > MAX_PLAIN_BYTES {
        return Err(Error::invalid("an answer's headers alone take more than 46 KiB"));
    }
    Ok(())
}

pub(super) fn read(plain: &[u8]) -> Option<Answer> {
    let (line, rest) = plain.split_at_checked(memchr::memchr(b'\n', plain)?)?;
    let head: Head<'_> = serde_json::from_slice(line).ok()?;
    let header = |(name, value): (Cow<'_, str>, Cow<'_, str>)| {
        Some((name.to_ascii_lowercase(), as_bytes(&value)?))
    };
    Some(Answer {
        status: head.status,
        headers: head.headers.into_iter().map(header).collect::<Option<_>>()?,
        proof: head.proof.parse().ok()?,
        body: rest.get(1..).filter(|_| !head.body_omitted).map(<[u8]>::to_vec),
    })
}

fn write_line(head: &Head<'_>, out: &mut Vec<u8>) -> Result<()> {
    serde_json::to_writer(&mut *out, head)
        .map_err(|_| Error::invalid("an answer's head cannot be written as JSON"))?;
    out.push(b'\n');
    Ok(())
}

/// Converts a header value to text for JSON. The value is bytes in no known encoding, so each byte
/// becomes the character with the same number (Latin-1), as it does in `fetch`.
fn as_text(value: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(value) {
        Ok(text) if text.is_ascii() => text.into(),
        _ => value.iter().copied().map(char::from).collect(),
    }
}

fn as_bytes(text: &str) -> Option<Vec<u8>> {
    text.chars().map(|character| u8::try_from(character).ok()).collect()
}
