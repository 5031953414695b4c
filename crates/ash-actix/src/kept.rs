//! Copies a response into a kept answer, while the response goes on to the client unchanged.

use std::any::Any;
use std::pin::Pin;

use actix_web::body::{BodySize, BoxBody, EitherBody, MessageBody, SizedStream};
use actix_web::dev::ServiceResponse;
use actix_web::error::InternalError;
use actix_web::http::StatusCode;
use actix_web::http::header::HeaderMap;
use actix_web::{Error, HttpResponse};
use ash_server::adapter::{KeptCall, ResponseHead};
use futures_util::stream;

use crate::Ash;
use crate::adapter::mark_verified;

const UNREADABLE_BODY: &str = "a middleware inside ASH's, such as `Logger` or `Compress`, changes \
    the type of the body; wrap `ash.answers_middleware()` around ASH's middleware";

/// Converts a body to a `BoxBody`, which can be read. Returns it unchanged in `Err` if it cannot.
type IntoBoxed<B> = fn(EitherBody<B>) -> Result<BoxBody, EitherBody<B>>;

/// Finishes a call, and keeps its response as the answer. If the response came from the handler,
/// this also adds the headers of a verified response. Without an answers middleware, the verifying
/// middleware calls this itself.
pub(crate) fn conclude<B>(
    call: KeptCall<Ash>,
    result: Result<ServiceResponse<EitherBody<B>>, Error>,
    into_boxed: IntoBoxed<B>,
) -> Result<ServiceResponse<EitherBody<B>>, Error> {
    let is_handlers = call.conclude(Some(status_of(&result)));
    if !is_handlers && !call.awaits_answer() {
        return result;
    }
    let mut response = match result {
        Ok(response) => response,
        Err(error) => return Err(keep_error(call, error, is_handlers)),
    };
    if is_handlers {
        mark_verified(response.response_mut());
    }
    if !call.awaits_answer() {
        return Ok(response);
    }
    let head = head_of(response.status(), response.headers());
    Ok(response.map_body(|_, body| match into_boxed(body) {
        Ok(body) => EitherBody::right(keep_with_body(call, head, body)),
        Err(body) => {
            call.keep_unreadable(head, UNREADABLE_BODY);
            body
        }
    }))
}

pub(crate) fn status_of<B>(result: &Result<ServiceResponse<B>, Error>) -> u16 {
    match result {
        Ok(response) => response.status().as_u16(),
        Err(error) => error.as_response_error().status_code().as_u16(),
    }
}

/// Keeps the response that actix-web would later build from an inner middleware's error. Some
/// errors can build their response only once, so the returned error carries the response that was
/// built here.
fn keep_error(call: KeptCall<Ash>, error: Error, is_handlers: bool) -> Error {
    let mut response: HttpResponse = error.error_response();
    if is_handlers {
        mark_verified(&mut response);
    }
    let head = head_of(response.status(), response.headers());
    let response = response.map_body(|_, body| keep_with_body(call, head, body));
    InternalError::from_response(error, response).into()
}

fn head_of(status: StatusCode, headers: &HeaderMap) -> ResponseHead {
    let headers = headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    ResponseHead::new(status.as_u16(), headers)
}

/// Boxes a body if it has one of the usual types: a handler's `BoxBody`, inside up to four
/// `EitherBody` wrappers.
///
/// This has to downcast, because the verifying middleware has no `MessageBody` bound on its body
/// type. Adding that bound would break the released API.
pub(crate) fn box_known_body<B: 'static>(body: EitherBody<B>) -> Result<BoxBody, EitherBody<B>> {
    fn take<Known: MessageBody + 'static>(body: &mut dyn Any) -> Option<BoxBody> {
        let known = body.downcast_mut::<EitherBody<Known>>()?;
        Some(match std::mem::replace(known, EitherBody::right(BoxBody::new(()))) {
            EitherBody::Left { body } => body.boxed(),
            EitherBody::Right { body } => body,
        })
    }
    let mut body = match body {
        EitherBody::Right { body } => return Ok(body),
        handlers => handlers,
    };
    take::<BoxBody>(&mut body)
        .or_else(|| take::<EitherBody<BoxBody>>(&mut body))
        .or_else(|| take::<EitherBody<EitherBody<BoxBody>>>(&mut body))
        .or_else(|| take::<EitherBody<EitherBody<EitherBody<BoxBody>>>>(&mut body))
        .ok_or(body)
}

fn keep_with_body(call: KeptCall<Ash>, head: ResponseHead, body: BoxBody) -> BoxBody {
    let length = match body.size() {
        BodySize::Sized(length) if head.keeps_body_of(length) => length,
        size => {
            call.keep(head, (size == BodySize::None).then_some(&[]));
            return body;
        }
    };
    match body.try_into_bytes() {
        Ok(whole) => {
            call.keep(head, Some(&whole));
            whole.boxed()
        }
        Err(mut body) => {
            let chunks = stream::poll_fn(move |context| Pin::new(&mut body).poll_next(context));
            let (chunks, work) = call.keep_streamed(head, chunks, length, |chunk| chunk);
            actix_web::rt::spawn(work);
            SizedStream::new(length, chunks).boxed()
        }
    }
}
