//! Rewrites a query or form so that the server does not refuse it as ambiguous.

use std::collections::HashMap;

use ash_core::{Body, Mode, canonical};
use percent_encoding::percent_decode_str;
use reqwest::Request;
use reqwest::header::CONTENT_LENGTH;

use crate::Error;
use crate::request::body;

/// Escapes `;` in the query, because some proxies rewrite it as `&`. `;` and `%3B` have the same
/// canonical form, so the binding does not change.
pub(crate) fn escape_semicolons(request: &mut Request) -> Result<(), Error> {
    respell_query(request, |query| Ok(query.replace(';', "%3B")))
}

pub(crate) fn escape_query(request: &mut Request) -> Result<(), Error> {
    respell_query(request, escape_ambiguous)
}

pub(crate) fn escape_form(request: &mut Request) -> Result<(), Error> {
    respell_form(request, escape_ambiguous)
}

/// Sorts parameters with equal keys by value. That can change what a handler reads, so it is done
/// only in strict mode, which requires it.
pub(crate) fn sort_for_strict(request: &mut Request) -> Result<(), Error> {
    respell_query(request, sort_equal_keys)?;
    respell_form(request, sort_equal_keys)
}

type Spelling = fn(&str) -> Result<String, ash_core::Error>;

/// Escapes the characters that a handler and the proof would read differently.
///
/// Handlers read `+` as a space, but the proof reads it as a plus. Both read `%20` as a space. A
/// `#` or a leading `?` is data to a handler, but would be cut from the proof.
fn escape_ambiguous(text: &str) -> Result<String, ash_core::Error> {
    let escaped = text.replace('+', "%20").replace('#', "%23");
    Ok(escaped.strip_prefix('?').map(|rest| format!("%3F{rest}")).unwrap_or(escaped))
}

/// Sorts the parameters that share a key by value, within the positions that they occupy. Each
/// keeps its spelling, and the other parameters do not move.
fn sort_equal_keys(text: &str) -> Result<String, ash_core::Error> {
    // Leave text alone that is already valid, or that is still ambiguous. Rewriting ambiguous text
    // could pick one of its meanings, so it is left for signing to refuse.
    if Mode::Strict.check_form(text).is_ok() || escape_ambiguous(text)? != text {
        return Ok(text.to_owned());
    }
    let (mut keys, mut by_key) = (Vec::new(), HashMap::<_, Vec<_>>::new());
    for part in text.split('&').filter(|part| !part.is_empty()) {
        // The `&` keeps a `?` at the part's start from being read as that of a URL.
        let pair = canonical::form(format!("&{part}"))?;
        let (key, value) = pair.split_once('=').unwrap_or_default();
        keys.push(key.to_owned());
        let value: Vec<u8> = percent_decode_str(value).collect();
        by_key.entry(key.to_owned()).or_default().push((value, part));
    }
    by_key.values_mut().for_each(|parts| parts.sort_by(|a, b| b.cmp(a)));
    let least = |key| by_key.get_mut(key)?.pop().map(|(_, part)| part);
    Ok(keys.iter().filter_map(least).collect::<Vec<_>>().join("&"))
}

fn respell_query(request: &mut Request, spell: Spelling) -> Result<(), Error> {
    let query = request.url().query();
    if let Some(spelt) = query.map(spell).transpose()?.filter(|spelt| Some(&**spelt) != query) {
        request.url_mut().set_query(Some(&spelt));
    }
    Ok(())
}

fn respell_form(request: &mut Request, spell: Spelling) -> Result<(), Error> {
    if let Body::Form(bytes) = body(request)?
        && let Ok(form) = str::from_utf8(bytes)
        && form.split('&').filter(|part| !part.is_empty()).all(is_well_formed_pair)
    {
        *request.body_mut() = Some(spell(form)?.into());
        request.headers_mut().remove(CONTENT_LENGTH);
    }
    Ok(())
}

/// Whether a form encoder could have written this pair. If not, the body may be a file that is only
/// labelled as a form. Its handler would read the raw bytes, so it must not be rewritten.
fn is_well_formed_pair(part: &str) -> bool {
    let Some((key, value)) = part.split_once('=') else { return false };
    // In JSON text, an `=` always has a quote before it.
    !key.contains('"') && !value.contains('=') && !part.contains(char::is_whitespace)
}
