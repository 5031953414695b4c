//! Reads a request's body, and checks its proof.

use std::sync::Arc;

use ash_core::{BodyFormat, BodyKind, ErrorCode};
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
    let (kind, bytes) = read(arrival, owner, body).await?;
    // Check a small body inline. It blocks the async worker for only about 200 µs, and must not
    // queue behind large bodies.
    let proven = if bytes.len() <= SMALL_BODY_BYTES {
        stage.check_body(kind.with(&bytes))?
    } else {
        Box::pin(check_off_the_workers(arrival.state, stage, kind, bytes)).await?
    };
    let sealer = context.zip(proven.current()).map(|(context, proof)| Sealer::new(&context, proof));
    Ok((proven, sealer.map(Box::new)))
}

async fn read(
    arrival: Arrival<'_, impl Incoming>,
    owner: &str,
    body: &mut Buffered<impl Chunks>,
) -> Result<(BodyKind, Bytes), Refusal> {
    let Arrival { state, request, rules, .. } = arrival;
    let format = match BodyFormat::from_headers(request.headers()) {
        Ok(format) if format.is_raw() && !rules.takes_raw_bodies => Err(Refusal::new(
            ErrorCode::UnsupportedContentType,
            "the Content-Type must be application/json, a +json type or \
             application/x-www-form-urlencoded, unless the server names this route in \
             `allow_raw_bodies_on`",
        )),
        format => format.map_err(Refusal::from),
    };
    // An empty body is accepted with any content type. So for an unsupported type, set the limit to
    // 0, and refuse the request at its first byte.
    let max_bytes = if format.is_ok() { state.settings.max_body_bytes } else { 0 };
    match (state.body_reader(request, owner, max_bytes).read(body).await, format) {
        (Err(ReadFailure::OverLimit(_)), Err(unsupported)) => Err(unsupported),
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
