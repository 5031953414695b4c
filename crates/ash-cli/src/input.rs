//! Reads input from an argument, a file or standard input. Text may be UTF-8, UTF-16 or UTF-32.

use std::fs::File;
use std::io::{self, Read};

use ash_core::limits::MAX_BODY_BYTES;
use ash_core::{BodyKind, Error, ErrorCode};
use clap::ValueEnum;

use crate::output::Failure;

/// The largest body, saved as UTF-32 with a byte-order mark.
const MAX_FILE_BYTES: u64 = 4 * (MAX_BODY_BYTES as u64 + 1);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum BodyType {
    Json,
    Form,
    /// Bytes, taken exactly as they are
    Raw,
}

impl BodyType {
    pub(crate) fn kind(self) -> BodyKind {
        match self {
            Self::Json => BodyKind::Json,
            Self::Form => BodyKind::Form,
            Self::Raw => BodyKind::Raw,
        }
    }
}

pub(crate) fn is_standard_input(argument: &str) -> bool {
    matches!(argument, "-" | "@-")
}

/// Reads `-` or `@-` as standard input, `@FILE` as that file, and anything else as itself.
pub(crate) fn read(argument: &str, body_type: BodyType) -> Result<Vec<u8>, Failure> {
    let (name, bytes) = match argument.strip_prefix('@') {
        _ if is_standard_input(argument) => ("standard input", read_bounded(io::stdin().lock())),
        Some(path) => (path, File::open(path).and_then(read_bounded)),
        None => return Ok(argument.into()),
    };
    let bytes = bytes.map_err(|error| Failure::usage(format!("cannot read {name}: {error}")))?;
    let refuse = |why| Error::new(ErrorCode::Canonicalization, format!("{name} {why}"));
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(refuse(format!("is over the limit of {MAX_BODY_BYTES} bytes")).into());
    }
    if body_type == BodyType::Raw {
        return Ok(bytes);
    }
    let text = decode(bytes).map_err(refuse)?;
    // An editor's last line break is not part of a form.
    Ok(text.trim_start_matches('\u{FEFF}').trim_end_matches(['\r', '\n']).into())
}

fn read_bounded(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map(|_| bytes)
}

/// Decodes UTF-8, UTF-16 or UTF-32. JSON and forms start with an ASCII character, so if there is no
/// byte-order mark, the zero bytes at the start show which encoding it is.
fn decode(bytes: Vec<u8>) -> Result<String, String> {
    match bytes.as_slice() {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0xFF, 0, 0, 0, ..] => {
            decode_utf32(&bytes, u32::from_le_bytes)
        }
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0xFF, ..] => {
            decode_utf32(&bytes, u32::from_be_bytes)
        }
        [0xFF, 0xFE, ..] | [1..=0xFF, 0, ..] => decode_utf16(&bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0xFF, ..] => decode_utf16(&bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes).map_err(|error| {
            let valid = error.as_bytes().utf8_chunks().next().map_or("", |chunk| chunk.valid());
            format!(
                "is not UTF-8 {}; if it is in a legacy code page, save it as UTF-8",
                position(valid)
            )
        }),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    collect(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest, "UTF-16")
}

fn decode_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest, "UTF-32")
}

fn collect(
    chars: impl Iterator<Item = Option<char>>,
    rest: &[u8],
    encoding: &str,
) -> Result<String, String> {
    let mut text = String::new();
    for c in chars.chain(rest.first().map(|_| None)) {
        text.push(c.ok_or_else(|| format!("is broken {encoding} {}", position(&text)))?);
    }
    Ok(text)
}

/// The place just after this text.
fn position(before: &str) -> String {
    let (line, last) =
        before.split('\n').zip(1..).last().map_or((1, ""), |(text, line)| (line, text));
    format!("at line {line} column {}", last.chars().count() + 1)
}
