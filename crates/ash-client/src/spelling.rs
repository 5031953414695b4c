//! Spells a query and a form so that every mode accepts them.

use ash_core::{Body, Mode, canonical};
use reqwest::Request;
use reqwest::header::CONTENT_LENGTH;

use crate::{Error, context};

/// Handlers read `+` as a space and a proof reads it as a plus; both read `%20` as a space.
/// A `#` or a leading `?` is data to a handler, and would be cut from the proof.
pub(crate) fn escape_ambiguous(request: &mut Request) -> Result<(), Error> {
    respell(request, |text| {
        let escaped = text.replace('+', "%20").replace('#', "%23");
        Ok(escaped.strip_prefix('?').map(|rest| format!("%3F{rest}")).unwrap_or(escaped))
    })
}

/// This can change what a handler reads, so it is done only where the server insists.
pub(crate) fn sort_for_strict(request: &mut Request) -> Result<(), Error> {
    respell(request, |text| match Mode::Strict.check_form(text) {
        Ok(()) => Ok(text.to_owned()),
        Err(_) => canonical::form(text),
    })
}

fn respell(
    request: &mut Request,
    spell: fn(&str) -> Result<String, ash_core::Error>,
) -> Result<(), Error> {
    if let Some(query) = request.url().query().map(spell).transpose()? {
        request.url_mut().set_query(Some(&query));
    }
    // Signing names the fault of a form that is not UTF-8.
    if let Body::Form(bytes) = context::body(request)?
        && let Ok(form) = str::from_utf8(bytes)
    {
        *request.body_mut() = Some(spell(form)?.into());
        request.headers_mut().remove(CONTENT_LENGTH);
    }
    Ok(())
}
