//! `--form`, in curl's notation.

use std::path::Path;

use reqwest::multipart::{Form, Part};

use crate::input::{self, BodyType};
use crate::output::Failure;

/// The types that curl gives a file by its extension.
const MEDIA_TYPES: [(&str, &str); 10] = [
    ("gif", "image/gif"),
    ("htm", "text/html"),
    ("html", "text/html"),
    ("jpeg", "image/jpeg"),
    ("jpg", "image/jpeg"),
    ("pdf", "application/pdf"),
    ("png", "image/png"),
    ("svg", "image/svg+xml"),
    ("txt", "text/plain"),
    ("xml", "application/xml"),
];

/// One field: `NAME=TEXT`, `NAME=@FILE` or `NAME=<FILE`, then any of `;type=` and `;filename=`.
#[derive(Clone)]
pub(super) struct Field {
    name: String,
    content: Content,
    media_type: Option<String>,
    file_name: Option<String>,
}

#[derive(Clone)]
enum Content {
    Text(String),
    /// `@FILE`
    Upload(String),
    /// `<FILE`
    TextFrom(String),
}

impl Field {
    /// An error does not quote the field, which may be a credential.
    pub(super) fn parse(field: &str) -> Result<Self, Failure> {
        let usage = |message: &str| Failure::usage(format!("--form {message}"));
        let (name, value) = field.split_once('=').ok_or_else(|| usage("needs NAME=VALUE"))?;
        let (make, value): (fn(String) -> Content, _) = match value.split_at_checked(1) {
            Some(("@", path)) => (Content::Upload, path),
            Some(("<", path)) => (Content::TextFrom, path),
            _ => (Content::Text, value),
        };
        let (word, mut rest) = next_word(value);
        let (mut media_type, mut file_name) = (None::<String>, None);
        while let Some(option) = rest.map(str::trim_start) {
            let (key, value) = option.split_once('=').unwrap_or_default();
            let (word, after) = next_word(value);
            match (key, &mut media_type) {
                ("type", _) => media_type = Some(word),
                ("filename", _) => file_name = Some(word),
                ("charset", Some(media_type)) => *media_type += &format!("; charset={word}"),
                // curl would drop the rest of the value, with a warning.
                _ => {
                    return Err(usage(
                        "takes only type= and filename= after a semicolon; \
                         put a value that has one in double quotes",
                    ));
                }
            }
            rest = after;
        }
        Ok(Self { name: name.to_owned(), content: make(word), media_type, file_name })
    }

    pub(super) fn reads_standard_input(&self) -> bool {
        matches!(&self.content, Content::Upload(path) | Content::TextFrom(path) if path == "-")
    }

    fn part(&self) -> Result<Part, Failure> {
        let read = |path| input::read(&format!("@{path}"), BodyType::Raw);
        let (bytes, uploaded) = match &self.content {
            Content::Text(text) => (text.clone().into_bytes(), None),
            Content::TextFrom(path) => (read(path)?, None),
            Content::Upload(path) => (read(path)?, Path::new(path).file_name()),
        };
        let uploaded = uploaded.and_then(|name| name.to_str());
        let file_name = self.file_name.as_deref().or(uploaded);
        let media_type = (self.media_type.as_deref())
            .or_else(|| [file_name, uploaded].into_iter().flatten().find_map(media_type_of))
            .or(uploaded.filter(|name| *name != "-").and(Some("application/octet-stream")));

        let mut part = Part::bytes(bytes);
        if let Some(name) = file_name {
            part = part.file_name(escape(name));
        }
        match media_type {
            Some(media_type) => part.mime_str(media_type).map_err(|_| {
                Failure::usage("--form has a type= that is not a media type".to_owned())
            }),
            None => Ok(part),
        }
    }
}

pub(super) fn form(fields: &[Field]) -> Result<Form, Failure> {
    fields.iter().try_fold(Form::new().percent_encode_noop(), |form, field| {
        Ok(form.part(escape(&field.name), field.part()?))
    })
}

/// The text up to a semicolon, or between double quotes, and what follows that semicolon.
fn next_word(text: &str) -> (String, Option<&str>) {
    let text = text.trim_start();
    let quoted = text.strip_prefix('"').and_then(unquote);
    if let Some((word, rest)) = quoted {
        return (word, rest.split_once(';').map(|(_, rest)| rest));
    }
    let (word, rest) = text.split_once(';').map_or((text, None), |(word, rest)| (word, Some(rest)));
    (word.trim_end().to_owned(), rest)
}

/// Reads up to the closing quote, if there is one. A backslash escapes a quote or a backslash.
fn unquote(text: &str) -> Option<(String, &str)> {
    let (mut word, mut chars) = (String::new(), text.chars());
    loop {
        match chars.next()? {
            '"' => return Some((word, chars.as_str())),
            '\\' if chars.as_str().starts_with(['"', '\\']) => word.extend(chars.next()),
            c => word.push(c),
        }
    }
}

fn media_type_of(file_name: &str) -> Option<&'static str> {
    let (_, extension) = file_name.rsplit_once('.')?;
    let known = MEDIA_TYPES.iter().find(|(known, _)| known.eq_ignore_ascii_case(extension));
    known.map(|(_, media_type)| *media_type)
}

/// Escapes a field or file name as browsers do, so that it cannot break out of its header.
fn escape(name: &str) -> String {
    name.replace('"', "%22").replace('\r', "%0D").replace('\n', "%0A")
}
