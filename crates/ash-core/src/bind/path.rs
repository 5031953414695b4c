//! The normal form of a path.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, utf8_percent_encode};

use crate::canonical::text::{RESERVED, unescape};
use crate::{Error, Result};

/// What is percent-encoded in a segment.
const ENCODED: &AsciiSet = &RESERVED
    .remove(b'!')
    .remove(b'$')
    .remove(b'&')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'*')
    .remove(b'+')
    .remove(b',')
    .remove(b'=')
    .remove(b':')
    .remove(b'@');

pub(super) fn normalize(path: &str) -> Result<Cow<'_, str>> {
    if is_simple(path) {
        return Ok(Cow::Borrowed(path));
    }
    let path = path.trim();
    let path = path.split_once('#').map_or(path, |(before, _)| before);
    if !path.starts_with('/') {
        return Err(Error::invalid("the path must start with /"));
    }
    if path.contains('?') {
        return Err(Error::invalid("the path has a ?; give the query separately"));
    }
    let path = unescape(path).map_err(|fault| Error::invalid(format!("the path has {fault}")))?;
    if path.bytes().any(|byte| byte.is_ascii_control()) {
        return Err(Error::invalid("the path has a control character"));
    }

    let mut normal = String::with_capacity(path.len());
    for segment in path.split('/') {
        match segment {
            "" | "." => {}
            ".." => normal.truncate(normal.rfind('/').unwrap_or(0)),
            _ => {
                normal.push('/');
                normal.extend(utf8_percent_encode(segment, ENCODED));
            }
        }
    }
    Ok(if normal.is_empty() { Cow::Borrowed("/") } else { Cow::Owned(normal) })
}

/// Whether the path is a plain one, such as `/api/orders/7`. Such a path is already normalized and
/// cannot be ambiguous, so callers skip those steps.
pub(crate) fn is_simple(path: &str) -> bool {
    let mut previous = 0;
    let is_usual = |byte: u8| match (std::mem::replace(&mut previous, byte), byte) {
        (before, b'/') => before != b'/',
        _ => byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_',
    };
    path.starts_with('/') && !path.ends_with('/') && path.bytes().all(is_usual)
}
