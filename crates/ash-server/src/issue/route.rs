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

/// Room for the longest binding with every character escaped. Such a body is small, and so needs
/// no context or book to own a share of the budget.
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
    // Boxed to keep this future small, since frameworks copy it for each request.
    let context = Box::pin(issue_context(state, draft, wait)).await?;

    // Only a client that is given a context is given a book.
    let book = match book_prefix {
        Some(prefix) => Box::pin(issue_book(state, request, prefix, wait)).await?,
        None => None,
    };
    Ok(Reply::issued(&Issued { context, book }))
}

/// The context to issue and, if a book goes with it, the public prefix that it was asked under.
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
