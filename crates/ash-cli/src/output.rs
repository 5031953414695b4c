//! What a command prints, as text or JSON, and its exit code.

use std::io::{self, Write};
use std::process::ExitCode;

use serde_json::{Value, json};

pub(crate) use crate::failure::Failure;

#[derive(Clone, Copy)]
pub(crate) enum Exit {
    Success = 0,
    Refused = 1,
    Usage = 2,
    Internal = 3,
}

/// A command's result, in both forms.
pub(crate) struct Report {
    pub(crate) text: Vec<u8>,
    pub(crate) json: Value,
    pub(crate) exit: Exit,
}

impl Report {
    pub(crate) fn new(text: impl Into<Vec<u8>>, json: Value) -> Self {
        Self { text: text.into(), json, exit: Exit::Success }
    }

    /// One value, which as text stands alone.
    pub(crate) fn value(key: &str, value: impl std::fmt::Display) -> Self {
        Self::new(format!("{value}\n"), json!({ key: value.to_string() }))
    }

    /// Named values, which as text take a line each.
    pub(crate) fn fields(fields: &[(&str, String)]) -> Self {
        let lines: String = fields.iter().map(|(key, value)| format!("{key}: {value}\n")).collect();
        Self::new(lines, fields.iter().cloned().collect())
    }

    pub(crate) fn set(&mut self, key: &str, value: impl Into<Value>) {
        if let Some(object) = self.json.as_object_mut() {
            object.insert(key.to_owned(), value.into());
        }
    }

    pub(crate) fn exit(self, exit: Exit) -> Self {
        Self { exit, ..self }
    }
}

/// Writes to standard output. A closed pipe, as after `| head`, is not an error.
pub(crate) fn print(bytes: &[u8]) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Writes a line to standard error. It may hold text from a server, so control characters are
/// escaped.
pub(crate) fn remark(line: &str) {
    let escape =
        |c: char| if c.is_control() { c.escape_default().collect() } else { String::from(c) };
    write_error_line(line.chars().map(escape).collect());
}

/// Writes a line of JSON to standard error.
pub(crate) fn remark_json(json: &Value) {
    write_error_line(json.to_string());
}

/// Uses a single write, so that the line is not interleaved with other processes' output.
fn write_error_line(line: String) {
    let _ = io::stderr().write_all((line + "\n").as_bytes());
}

pub(crate) fn finish(result: Result<Report, Failure>, as_json: bool) -> ExitCode {
    let report = result.unwrap_or_else(|failure| {
        if !as_json {
            remark(&format!("error: {failure}"));
        }
        Report::new("", failure.json()).exit(failure.exit)
    });
    let bytes = if as_json { format!("{}\n", report.json).into_bytes() } else { report.text };
    match print(&bytes) {
        Ok(()) => ExitCode::from(report.exit as u8),
        Err(error) => {
            remark(&format!("error: cannot write the output: {error}"));
            ExitCode::from(Exit::Internal as u8)
        }
    }
}
