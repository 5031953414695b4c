//! Reads a request's body, and checks its proof.

use std::sync::Arc;

use ash_core::{BodyFormat, BodyKind, Error, ErrorCode};
use bytes::Bytes;

use super::arrival::Arrival;
use super::scheme::{AwaitingBody, Proven};
use crate::answers::Sealer;
use crate::body::{Buffered, Chunks, ReadFailure, SMALL_BODY_BYTES};
use crate::request::Incoming;
use crate::response::Refusal;
use crate::state::State;

/// Reads the body and compares the proof. `owner` is the id of the context or book.
///
/// If the request's answer may be kept, this also returns the `Sealer` that encrypts it.
pub(super) async fn check_body(
    arrival: Arrival<'_, impl Incoming>,
    stage: Box<AwaitingBody>,
    owner: &str,
    body: &mut Buffered<impl Chunks>,
) -> Result<(Proven, Option<Box<Sealer>>), Refusal> {
    stage.check_proof_format()?;
    let context = arrival.call.and(stage.sealing_context()).cloned().map(Box::new);

    let (state, format) = (arrival.state, accepted_format(arrival));
    // An empty body is accepted with any content type. So for an unsupported type, set the limit to
    // 0, and refuse the request at its first byte.
    let max_bytes = if format.is_ok() { state.settings.max_body_bytes } else { 0 };
    let read = state.body_reader(arrival.request, owner, max_bytes).read(body).await;
    let (kind, bytes) = check_format(read, format)?;

    // Check a small body inline. It blocks the async worker for only about 200 µs, and must not
    // queue behind large bodies.
    let proven = if bytes.len() <= SMALL_BODY_BYTES {
        stage.check_body(kind.with(&bytes))?
    } else {
        Box::pin(check_off_the_workers(state, stage, kind, bytes)).await?
    };
    let sealer = context.zip(proven.current()).map(|(context, proof)| Sealer::new(&context, proof));
    Ok((proven, sealer.map(Box::new)))
}

/// The format that the request's `Content-Type` names, if its route accepts that.
fn accepted_format(arrival: Arrival<'_, impl Incoming>) -> Result<BodyFormat, Error> {
    let format = BodyFormat::from_headers(arrival.request.headers())?;
    if format.is_raw() && !arrival.rules.takes_raw_bodies {
        return Err(Error::new(
            ErrorCode::UnsupportedContentType,
            "the Content-Type must be application/json, a +json type or \
             application/x-www-form-urlencoded, unless the server names this route in \
             `allow_raw_bodies_on`",
        ));
    }
    Ok(format)
}

/// Checks that a body was read in full, and that it fits its format.
fn check_format(
    read: Result<Bytes, ReadFailure>,
    format: Result<BodyFormat, Error>,
) -> Result<(BodyKind, Bytes), Refusal> {
    match (read, format) {
        (Err(ReadFailure::OverLimit(_)), Err(unsupported)) => Err(unsupported.into()),
        (read, format) => {
            let bytes = read?;
            Ok((format.map_or(Ok(BodyKind::Raw), |format| format.check(&bytes))?, bytes))
        }
    }
}

async fn check_off_the_workers(
    state: &State,
    stage: Box<AwaitingBody>,
    kind: BodyKind,
    bytes: Bytes,
) -> Result<Proven, Refusal> {
    // The permits limit CPU use, and also the memory that canonical forms take at one time.
    let permit = Arc::clone(&state.cores).acquire_owned().await;
    let work = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        stage.check_body(kind.with(&bytes))
    });
    work.await.map_err(|_| Refusal::new(ErrorCode::Internal, "the server is shutting down"))?
}
