//! Converts a call's result for the caller: refusals become errors for `send`, and responses for
//! `fetch`.
//!
//! Within a call, a refusal of the request is a response with a [`Refusal`] attached, and whatever
//! else the context route answers is [`Error::NoContext`].

use reqwest::Response;

use crate::{Error, Refusal};

pub(crate) fn refusals_as_errors(ending: Result<Response, Error>) -> Result<Response, Error> {
    let mut response = ending.map_err(refusal_as_error)?;
    match response.extensions_mut().remove::<Refusal>() {
        Some(refusal) => Err(Error::Refused(refusal)),
        None => Ok(response),
    }
}

pub(crate) fn refusal_as_error(error: Error) -> Error {
    error.response().and_then(Refusal::of).cloned().map_or(error, Error::Refused)
}

pub(crate) fn refusals_as_responses(ending: Result<Response, Error>) -> Result<Response, Error> {
    match ending {
        // A 2xx from the context route, such as a login page, stays an error. It would look like
        // the call's success.
        Err(Error::NoContext { status, response, .. }) if !status.is_success() => Ok(*response),
        ending => ending,
    }
}
