//! The body of `ash request`, from `--body` or curl's data flags.

use ash_core::BodyKind;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

use crate::input::{self, BodyType};
use crate::output::Failure;

#[derive(Clone, Copy, PartialEq)]
enum Flag {
    Body,
    ShortData,
    Data,
    DataBinary,
    DataRaw,
}

impl Flag {
    const ALL: [Self; 5] =
        [Self::Body, Self::ShortData, Self::Data, Self::DataBinary, Self::DataRaw];

    fn id(self) -> &'static str {
        match self {
            Self::Body => "body",
            Self::ShortData => "d",
            Self::Data => "data",
            Self::DataBinary => "data-binary",
            Self::DataRaw => "data-raw",
        }
    }

    fn argument(self) -> Arg {
        let argument = Arg::new(self.id())
            .value_name("BODY")
            .action(ArgAction::Append)
            .allow_hyphen_values(true)
            .conflicts_with("form");
        let long = |help| argument.clone().long(self.id()).help(help);
        match self {
            Self::Body => long("The body: the text itself, @FILE, or - for standard input"),
            Self::ShortData => argument.short('d').help("Short for --data"),
            Self::Data => {
                long("Like --body, but a form if it starts with NAME=. A form's parts add up")
            }
            Self::DataBinary => long("Like --data, but a file is sent byte for byte"),
            Self::DataRaw => long("Like --data, but @ and - are only text"),
        }
    }

    fn read(self, value: &str, body_type: Option<BodyType>) -> Result<Vec<u8>, Failure> {
        match self {
            Self::DataRaw => Ok(value.into()),
            Self::DataBinary => input::read(value, BodyType::Raw),
            _ => input::read(value, body_type.unwrap_or(BodyType::Json)),
        }
    }
}

/// The flags that give a body, in the order in which they were typed. clap's derive would keep
/// the order only among flags of one name.
pub(super) struct BodyFlags(Vec<(Flag, String)>);

impl BodyFlags {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn reads_standard_input(&self) -> bool {
        self.0.iter().any(|(flag, value)| *flag != Flag::DataRaw && input::is_standard_input(value))
    }

    /// The body and its kind. `body_type` is that of `--body-type`, and `labelled` is the kind of
    /// a `Content-Type` that was given as a header.
    pub(super) fn read(
        &self,
        body_type: Option<BodyType>,
        labelled: Option<BodyKind>,
    ) -> Result<Option<(BodyKind, Vec<u8>)>, Failure> {
        let named = body_type.map(BodyType::kind).or(labelled);
        // With `--body-type`, `-d` is short for `--body`. Without it, `-d` behaves as in curl.
        let is_curls =
            |flag| flag != Flag::Body && (flag != Flag::ShortData || body_type.is_none());
        let Some((last, value)) = self.0.last() else { return Ok(None) };
        if !is_curls(*last) {
            return Ok(Some((named.unwrap_or(BodyKind::Json), last.read(value, body_type)?)));
        }

        let mut parts = Vec::new();
        for (flag, value) in self.0.iter().filter(|(flag, _)| is_curls(*flag)) {
            parts.push((*flag, value, flag.read(value, body_type)?));
        }
        let kind = named.unwrap_or_else(|| guess_kind(parts.iter().map(|(.., bytes)| &**bytes)));
        if kind != BodyKind::Form {
            // Only a form is joined from several flags. For any other body, the last flag wins.
            return Ok(parts.pop().map(|(.., bytes)| (kind, bytes)));
        }
        let parts = parts.into_iter().map(|(flag, value, bytes)| as_form_part(flag, value, bytes));
        Ok(Some((kind, parts.collect::<Vec<_>>().join(&b'&'))))
    }
}

/// Removes the line breaks from a file given as `--data @FILE`, as curl does.
fn as_form_part(flag: Flag, value: &str, mut bytes: Vec<u8>) -> Vec<u8> {
    if matches!(flag, Flag::ShortData | Flag::Data) && value.starts_with('@') {
        bytes.retain(|byte| !b"\r\n".contains(byte));
    }
    bytes
}

/// Guesses the body's kind from its content. curl labels all data as a form, but then JSON or an
/// image would be canonicalized and signed as `key=value` pairs.
fn guess_kind<'a>(mut parts: impl Iterator<Item = &'a [u8]> + Clone) -> BodyKind {
    if parts.clone().any(|part| str::from_utf8(part).is_err()) {
        BodyKind::Raw
    } else if parts.any(starts_with_a_pair) {
        BodyKind::Form
    } else {
        BodyKind::Json
    }
}

/// Whether the body starts with `NAME=`. JSON never does, since it has `=` only inside strings.
fn starts_with_a_pair(body: &[u8]) -> bool {
    body.iter().find(|byte| b"=\"{".contains(byte)) == Some(&b'=')
}

impl Args for BodyFlags {
    fn augment_args(command: Command) -> Command {
        command.args(Flag::ALL.map(Flag::argument))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for BodyFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut typed = Vec::new();
        for flag in Flag::ALL {
            let places = matches.indices_of(flag.id()).into_iter().flatten();
            let values = matches.get_many::<String>(flag.id()).into_iter().flatten();
            typed.extend(places.zip(values.map(|value| (flag, value.clone()))));
        }
        typed.sort_by_key(|(place, _)| *place);
        Ok(Self(typed.into_iter().map(|(_, flag)| flag).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flags| *self = flags)
    }
}
