//! Decides what the caller gets: the upstream's response, or an error response from the proxy (a
//! [`Problem`]).

use ash_client::{Delivery, Error, Refusal, may_have_run};
use ash_core::ErrorCode;
use axum::body::Body;
use axum::http::{self, StatusCode};
use http_body_util::BodyExt;
use hyper::ext::ReasonPhrase;
use reqwest::Response;

use super::hop_by_hop;
use super::problem::{Problem, Retry};
use crate::commands::doubt::{is_gateway_failure, is_server_failure};
use crate::output::Failure;

/// A response to a write is buffered before it is forwarded, if its declared length is at most
/// this.
const MAX_SHORT_BYTES: u64 = 64 * 1024;

pub(super) type Ending = Result<Answer, Problem>;

/// A response of the upstream's, ready for the caller.
pub(super) struct Answer {
    pub(super) response: axum::response::Response,
    /// The first response was lost, and this is the one that the server kept.
    pub(super) is_replayed: bool,
}

pub(super) async fn of_signed(outcome: Result<Response, Error>, retry: Retry) -> Ending {
    let response = match outcome {
        Ok(response) => response,
        Err(Error::NoContext { response, .. }) => *response,
        Err(error @ Error::Unsignable(_)) => return Err(Problem::unsignable(error.into())),
        Err(error) => return Err(Problem::no_answer(error.into(), retry)),
    };
    let status = response.status();
    // The call is "in doubt" if it is a write that may have run. Retrying it could run it twice.
    let is_in_doubt = retry == Retry::MayRunTwice && may_have_run(&response);

    if let Some(refusal) = Refusal::of(&response) {
        let problem = if is_in_doubt && hides_an_answer(refusal) {
            Problem::no_answer(refusal.into(), retry)
        } else {
            Problem::new(status, refusal.into())
        };
        return Err(problem.quoting_the_server().in_place_of(&response));
    }
    let problem = match Delivery::of(&response) {
        // No `Delivery` means that the context route answered. Forward its 401, 403 or 429, since
        // the caller can act on those.
        None if !is_in_doubt && matches!(status.as_u16(), 401 | 403 | 429) => None,
        // Do not forward its other responses, such as a 404, which the caller would mistake for the
        // handler's.
        None => Some(Failure::no_context(&response)),
        Some(delivery) if is_in_doubt && is_gateway_failure(&response) => {
            let message = format!("the upstream answered {status} without ASH's mark of a handler");
            let failure = Failure::from(ash_core::Error::new(ErrorCode::Internal, message));
            Some(failure.of_call(true, Some(delivery.context_id())))
        }
        Some(_) => None,
    };
    match problem {
        Some(failure) => Err(Problem::no_answer(failure, retry).in_place_of(&response)),
        None => pass_on(response, retry).await,
    }
}

pub(super) async fn of_unsigned(outcome: reqwest::Result<Response>, retry: Retry) -> Ending {
    match outcome {
        Ok(response) => pass_on(response, retry).await,
        Err(error) => {
            let may_have_run = !error.is_connect();
            Err(Problem::no_answer(Failure::http(error).of_call(may_have_run, None), retry))
        }
    }
}

/// Whether this refusal may hide an earlier attempt that ran and lost its response. The other
/// refusals report a fault in the request. They keep their status, which no tool retries.
fn hides_an_answer(refusal: &Refusal) -> bool {
    use ErrorCode::*;
    let status = refusal.status();
    matches!(
        refusal.code(),
        ContextNotFound | ContextExpired | ContextAlreadyUsed | Internal | RateLimited
    ) || is_server_failure(status)
        || status == StatusCode::TOO_MANY_REQUESTS
}

async fn pass_on(response: Response, retry: Retry) -> Ending {
    let delivery = Delivery::of(&response).cloned();
    let has_run = may_have_run(&response);
    let is_short = response.content_length().is_some_and(|length| length <= MAX_SHORT_BYTES);
    let (mut head, body) = http::Response::from(response).into_parts();

    // Buffer a write's short response, so that a broken body can be reported as a `Problem`. Once
    // forwarding has begun, the proxy can only close the connection, and some tools then retry.
    let body = if retry == Retry::MayRunTwice && is_short {
        let body = body.collect().await.map_err(|error| {
            let context_id = delivery.as_ref().map(Delivery::context_id);
            Problem::no_answer(Failure::http(error).of_call(has_run, context_id), retry)
        })?;
        Body::from(body.to_bytes())
    } else {
        Body::new(body)
    };

    // Build a new response, so that the upstream's HTTP version is not copied to the caller.
    let mut response = http::Response::new(body);
    hop_by_hop::remove(&mut head.headers);
    (*response.status_mut(), *response.headers_mut()) = (head.status, head.headers);
    if let Some(reason) = head.extensions.remove::<ReasonPhrase>() {
        response.extensions_mut().insert(reason);
    }
    Ok(Answer { response, is_replayed: delivery.is_some_and(|delivery| delivery.is_replayed()) })
}
