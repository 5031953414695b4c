//! The context route.

use serde::Serialize;

use super::asked::Asked;
use super::book::{IssuedBook, issue_book};
use super::context::issue_context;
use super::issued::IssuedContext;
use crate::body::{Buffered, Chunks, SMALL_BODY_BYTES};
use crate::draft::Draft;
use crate::request::Incoming;
use crate::response::{Refusal, Reply};
use crate::state::State;
use crate::state::rate_limit::Allowance;
use crate::wait::WaitLimit;

/// The size limit for a context request. It fits the longest binding with every character escaped.
/// A body of this size takes nothing from the body budget, so it needs no owner there.
const MAX_REQUEST_BYTES: usize = SMALL_BODY_BYTES;

#[derive(Serialize)]
struct Issued {
    #[serde(flatten)]
    context: IssuedContext,
    #[serde(skip_serializing_if = "Option::is_none")]
    book: Option<IssuedBook>,
}

pub(crate) async fn answer_context_request(
    state: &State,
    request: &impl Incoming,
    body: &mut Buffered<impl Chunks>,
) -> Result<Reply, Refusal> {
    let mut wait = state.store_wait();
    let allowance = Allowance::of(state, request)?;
    if let Some(allowance) = &allowance {
        allowance.charge(&mut wait).await?;
    }
    let reply = issue(state, request, body, &mut wait).await;
    if let (Some(allowance), Err(refusal)) = (&allowance, &reply)
        && refusal.is_store_failure()
    {
        allowance.refund();
    }
    reply
}

async fn issue(
    state: &State,
    request: &impl Incoming,
    body: &mut Buffered<impl Chunks>,
    wait: &mut WaitLimit,
) -> Result<Reply, Refusal> {
    let json = state.body_reader(request, "", MAX_REQUEST_BYTES).read(body).await?;
    let (draft, book_prefix) = make_draft(state, request, &json)?;
    // Box the large futures below. Frameworks copy this function's future for each request, so it
    // should stay small.
    let context = Box::pin(issue_context(state, draft, wait)).await?;

    // Issue the book only after the context, so that a client whose context is refused gets no book
    // either.
    let book = match book_prefix {
        Some(prefix) => Box::pin(issue_book(state, request, prefix, wait)).await?,
        None => None,
    };
    Ok(Reply::issued(&Issued { context, book }))
}

/// Builds the draft of the context. If a book should be issued too, also returns the public prefix
/// for that book.
fn make_draft<'s>(
    state: &'s State,
    request: &impl Incoming,
    json: &[u8],
) -> Result<(Draft, Option<&'s str>), Refusal> {
    let Asked { mut draft, wants_book } = Asked::parse(json)?;
    let book_prefix = (wants_book && state.routes.has_books())
        .then(|| state.routes.gateway.public_prefix_of(draft.binding.path()));
    draft.user = request.user();
    draft.headers = request.headers_named(&state.settings.bound_headers);
    if state.routes.binds_address(&draft.binding) {
        draft.address = Some(state.settings.proxies.client(request)?);
    }
    Ok((request.on_issue(draft)?, book_prefix))
}
