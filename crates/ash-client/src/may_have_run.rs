//! Reads from a call's response or error whether its handler may have run.
//!
//! Each call attaches that verdict to its response or error. A value without one counts as "may
//! have run". A `reqwest::Error` has no field for it, and cannot be wrapped, because retry layers
//! must still recognize its type. So its verdict goes in the fragment of its URL.

use std::error::Error as StdError;

use reqwest::{Response, Url};

use crate::call::Verdict;
use crate::{Error, Refusal};

const DID_NOT_RUN: &str = "ash-did-not-run";
const MAY_HAVE_RUN: &str = "ash-may-have-run";

/// Whether a call may have run the server's handler. If not, it is safe to retry.
///
/// Pass the call's response, its error or its `Result`. Errors that other libraries wrap around ours
/// are unwrapped through `source`. For an error that it does not recognize, it returns true.
///
/// ```no_run
/// # async fn run(client: ash_client::Client) {
/// let ending = client.fetch(client.http().post("https://shop.example/api/pay")).await;
/// if !ash_client::may_have_run(&ending) {
///     println!("nothing was paid");
/// }
/// # }
/// ```
pub fn may_have_run<T: CallEnding + ?Sized>(ending: &T) -> bool {
    ending.may_have_run()
}

/// A response or an error that a call can return. See [`may_have_run`].
pub trait CallEnding {
    /// Whether the call may have run its handler.
    fn may_have_run(&self) -> bool;
}

impl Error {
    /// Whether the handler may have run in spite of the error. If not, it is safe to call again.
    pub fn may_have_run(&self) -> bool {
        !matches!(self, Self::Unsignable(_)) && says_may_have_run(self.verdict())
    }

    pub(crate) fn verdict(&self) -> Option<Verdict> {
        match self {
            Self::Refused(refusal) => refusal.details.verdict.clone(),
            Self::NoContext { response, .. } => response.extensions().get().cloned(),
            Self::Http(error) => read_fragment(error.url()?),
            #[cfg(feature = "middleware")]
            Self::Middleware(reqwest_middleware::Error::Middleware(error)) => {
                error.downcast_ref::<Marked>().map(|marked| marked.verdict.clone())
            }
            _ => None,
        }
    }
}

fn says_may_have_run(verdict: Option<Verdict>) -> bool {
    verdict.is_none_or(|verdict| verdict.may_have_run)
}

impl CallEnding for Error {
    fn may_have_run(&self) -> bool {
        Error::may_have_run(self)
    }
}

impl CallEnding for Response {
    fn may_have_run(&self) -> bool {
        says_may_have_run(self.extensions().get().cloned())
    }
}

impl CallEnding for reqwest::Error {
    fn may_have_run(&self) -> bool {
        says_may_have_run(self.url().and_then(read_fragment))
    }
}

#[cfg(feature = "middleware")]
impl CallEnding for reqwest_middleware::Error {
    fn may_have_run(&self) -> bool {
        match self {
            Self::Reqwest(error) => error.may_have_run(),
            Self::Middleware(error) => match error.downcast_ref::<Marked>() {
                Some(marked) => marked.verdict.may_have_run,
                None => may_have_run::<dyn StdError + Send + Sync>(error.as_ref()),
            },
        }
    }
}

impl CallEnding for dyn StdError {
    fn may_have_run(&self) -> bool {
        if let Some(error) = self.downcast_ref::<Error>() {
            return error.may_have_run();
        }
        if let Some(refusal) = self.downcast_ref::<Refusal>() {
            return refusal.may_have_run();
        }
        if let Some(error) = self.downcast_ref::<reqwest::Error>() {
            return error.may_have_run();
        }
        #[cfg(feature = "middleware")]
        if let Some(error) = self.downcast_ref::<reqwest_middleware::Error>() {
            return error.may_have_run();
        }
        self.source().is_none_or(may_have_run)
    }
}

impl CallEnding for dyn StdError + Send + Sync {
    fn may_have_run(&self) -> bool {
        may_have_run::<dyn StdError>(self)
    }
}

impl<T: CallEnding + ?Sized> CallEnding for Box<T> {
    fn may_have_run(&self) -> bool {
        T::may_have_run(self)
    }
}

impl<T: CallEnding, E: CallEnding> CallEnding for Result<T, E> {
    fn may_have_run(&self) -> bool {
        self.as_ref().map_or_else(E::may_have_run, T::may_have_run)
    }
}

/// Carries the verdict on another layer's error, as its `anyhow` context. It repeats that error's
/// message.
#[cfg(feature = "middleware")]
#[derive(Debug, thiserror::Error)]
#[error("{message}{verdict}")]
struct Marked {
    message: String,
    verdict: Verdict,
}

/// Reads `#ash-may-have-run` or `#ash-did-not-run`, and the context's id after a colon.
fn read_fragment(url: &Url) -> Option<Verdict> {
    let mut parts = url.fragment()?.split(':');
    let word = parts.next().filter(|word| [DID_NOT_RUN, MAY_HAVE_RUN].contains(word))?;
    let context_id = parts.next().and_then(|id| id.parse().ok());
    Some(Verdict { may_have_run: word == MAY_HAVE_RUN, context_id })
}

/// Removes a fragment from the caller's URL that could be mistaken for a verdict. A fragment is
/// never sent, so the request does not change.
pub(crate) fn clear_verdict(url: &mut Url) {
    if read_fragment(url).is_some() {
        url.set_fragment(None);
    }
}

pub(crate) fn mark_response(mut response: Response, verdict: Verdict) -> Response {
    if let Some(refusal) = response.extensions_mut().get_mut::<Refusal>() {
        refusal.details.verdict = Some(verdict.clone());
    }
    response.extensions_mut().insert(verdict);
    response
}

pub(crate) fn mark_error(error: Error, verdict: Verdict) -> Error {
    match error {
        Error::NoContext { status, path, response } => {
            Error::NoContext { status, path, response: Box::new(mark_response(*response, verdict)) }
        }
        Error::Http(error) => {
            // If the error has no URL, do not add the call's. A layer may have removed it as a
            // secret.
            let url = error.url().cloned().or_else(|| Url::parse("about:blank").ok());
            let Some(mut url) = url else { return Error::Http(error) };
            let word = if verdict.may_have_run { MAY_HAVE_RUN } else { DID_NOT_RUN };
            let id = verdict.context_id.map(|id| format!(":{id}")).unwrap_or_default();
            url.set_fragment(Some(&format!("{word}{id}")));
            Error::Http(error.with_url(url))
        }
        #[cfg(feature = "middleware")]
        Error::Middleware(reqwest_middleware::Error::Middleware(error)) => {
            let message =
                error.downcast_ref().map_or(error.to_string(), |it: &Marked| it.message.clone());
            Error::Middleware(error.context(Marked { message, verdict }).into())
        }
        // `Unsignable` promises that nothing was sent, which is false if an earlier copy may have
        // run.
        Error::Unsignable(_) if verdict.may_have_run => Error::Unsettled,
        error => error,
    }
}
