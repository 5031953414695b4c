//! Parses `-H` arguments, with curl's syntax.

use reqwest::header::{HeaderMap, HeaderName, HeaderValue};

use crate::input::{self, BodyType};
use crate::output::Failure;

/// The limit on `-H` headers. It is far above what servers accept, and far below the size at which
/// a `HeaderMap` panics.
const MAX_HEADERS: usize = 1000;

/// The headers that `-H` sets and removes. A value may be a credential, so no error quotes one.
#[derive(Default)]
pub(super) struct HeaderFlags {
    set: HeaderMap,
    removed: Vec<HeaderName>,
}

impl HeaderFlags {
    /// Each argument is `Name: value`, `Name;` for an empty value, `Name:` to remove a header, or
    /// `@FILE` with one of these on each line.
    pub(super) fn parse(arguments: &[String]) -> Result<Self, Failure> {
        let mut flags = Self::default();
        for (argument, number) in arguments.iter().zip(1..) {
            let Some(file) = argument.strip_prefix('@') else {
                flags.add(argument.as_bytes(), &format!("header {number}"))?;
                continue;
            };
            let file = if file == "-" { "standard input" } else { file };
            let text = input::read(argument, BodyType::Form)?;
            for (line, number) in text.split(|&byte| byte == b'\n').zip(1..) {
                flags.add(line, &format!("line {number} of {file}"))?;
            }
        }
        Ok(flags)
    }

    /// The value that was given for this header.
    pub(super) fn get(&self, name: &HeaderName) -> Option<&HeaderValue> {
        self.set.get(name)
    }

    /// Replaces all values of each header that was named.
    pub(super) fn apply(&self, headers: &mut HeaderMap) {
        for name in &self.removed {
            headers.remove(name);
        }
        headers.extend(self.set.clone());
    }

    /// Adds one header line. `place` says where the line came from, for error messages.
    fn add(&mut self, line: &[u8], place: &str) -> Result<(), Failure> {
        if line.trim_ascii().is_empty() {
            return Ok(());
        }
        if self.set.len() + self.removed.len() >= MAX_HEADERS {
            return Err(Failure::usage(format!("there are more than {MAX_HEADERS} headers")));
        }
        let parsed = str::from_utf8(line).ok().and_then(parse_line).ok_or_else(|| {
            Failure::usage(format!("{place} is not of the form `Name: value`, `Name:` or `Name;`"))
        })?;
        match parsed {
            (name, Some(value)) => drop(self.set.append(name, value)),
            (name, None) => self.removed.push(name),
        }
        Ok(())
    }
}

/// A header's name, and its value unless the header is to be removed.
fn parse_line(line: &str) -> Option<(HeaderName, Option<HeaderValue>)> {
    let (name, value) = match line.split_once(':').map(|(name, value)| (name, value.trim())) {
        Some((name, "")) => (name, None),
        Some((name, value)) => (name, Some(value.parse().ok()?)),
        None => (line.trim_end().strip_suffix(';')?, Some(HeaderValue::from_static(""))),
    };
    Some((name.trim().parse().ok()?, value))
}
