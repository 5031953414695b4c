//! The syntax of a scope field.

use crate::limits::{MAX_SCOPE_DEPTH, MAX_SCOPE_ELEMENTS, MAX_SCOPE_FIELD_CHARS};
use crate::{Error, Result};

pub(super) struct Field {
    pub(super) name: String,
    pub(super) steps: Vec<Step>,
}

pub(super) enum Step {
    Key(String),
    Index(usize),
}

impl Field {
    pub(super) fn parse(name: &str) -> Result<Self> {
        if name.chars().nth(MAX_SCOPE_FIELD_CHARS).is_some() {
            return Err(Error::invalid(format!(
                "a scope field is over the limit of {MAX_SCOPE_FIELD_CHARS} characters"
            )));
        }
        let malformed = |why: &str| Error::invalid(format!("scope field {name:?} {why}"));
        if name.contains('\u{1F}') {
            return Err(malformed("has the separator U+001F"));
        }

        let mut steps = Vec::new();
        for part in name.split('.') {
            let mut pieces = part.split('[');
            match pieces.next() {
                Some(key) if !key.is_empty() && !key.contains(']') => {
                    steps.push(Step::Key(key.to_owned()));
                }
                _ => return Err(malformed("has an empty or malformed key; write a.b or a[0].b")),
            }
            for piece in pieces {
                let index = piece.strip_suffix(']').and_then(parse_index).ok_or_else(|| {
                    malformed(&format!("needs a number below {MAX_SCOPE_ELEMENTS} in brackets"))
                })?;
                steps.push(Step::Index(index));
            }
        }
        if steps.len() > MAX_SCOPE_DEPTH {
            return Err(malformed(&format!("is deeper than {MAX_SCOPE_DEPTH} levels")));
        }
        Ok(Self { name: name.to_owned(), steps })
    }

    /// How many array elements this field spans: the sum of its indices, each plus one.
    pub(super) fn elements(&self) -> usize {
        self.steps.iter().map(|step| if let Step::Index(i) = step { i + 1 } else { 0 }).sum()
    }
}

pub(super) fn parse_index(digits: &str) -> Option<usize> {
    let index = digits.parse().ok().filter(|&index| index < MAX_SCOPE_ELEMENTS)?;
    digits.bytes().all(|byte| byte.is_ascii_digit()).then_some(index)
}
