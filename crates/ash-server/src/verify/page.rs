//! A request that is signed with a page of a book.
//!
//! Page ids can be guessed, so nothing is written until the proof holds. The application's hook for
//! issuing runs only for the copy that has spent the page.

use std::sync::Arc;

use ash_core::book::PageId;
use ash_core::{Binding, ErrorCode, Scope};
use ash_store::{StoreError, UnixMillis};

use super::arrival::Arrival;
use super::caller::Holder;
use super::endpoint::{Target, check_routing};
use super::facts::{Facts, Fields};
use super::proof::check_body;
use super::scheme::{AwaitingBody, Claim};
use super::unspendable::{already_spent, not_in_store};
use crate::answers::Sealer;
use crate::body::{Buffered, Chunks};
use crate::draft::Draft;
use crate::request::Incoming;
use crate::response::{Refusal, Settlement, report};
use crate::state::State;
use crate::state::book_cache::OpenBook;
use crate::state::rate_limit::Allowance;
use crate::wait::WaitLimit;

pub(super) async fn verify(
    arrival: Arrival<'_, impl Incoming>,
    claim: Box<Claim>,
    page: PageId,
    body: &mut Buffered<impl Chunks>,
) -> Result<Facts, Refusal> {
    let (state, mut wait) = (arrival.state, arrival.state.store_wait());

    // 2. The book: known, and with a page of this number.
    let Some(open) = state.books.open(page.book(), &*state.store, &mut wait).await? else {
        return Err(unknown_book(state, &mut wait).await);
    };
    open.book.check_page(page.number(), state.now().into())?;

    // 3. The spelling, the body and the proof, as for any context.
    let stage = check_head(arrival, *claim, &page, &open)?;
    let proven = check_body(arrival, stage, page.book().as_str(), body).await;
    let (proven, sealer) = proven.map_err(|refusal| explain_failed_proof(arrival, refusal))?;

    // 4. The page is spent, whatever the rules will say. That is what makes `unused` true: a copy
    // of this request cannot run later, or on an instance with other rules.
    let now = state.now().into();
    if let Err(not_now) = arrival.begin_call(open.details.user.as_deref(), open.book.keep_until()) {
        return Err(Box::pin(answer_or(not_now, arrival, &page, &open, &mut wait)).await);
    }
    spend(arrival, &page, &open, now, &mut wait).await?;
    report::page_spent();

    // 5. The rules that issuing a context for this request would have applied.
    let verdict = check_rules(arrival, &open, proven.binding(), now)
        .map_err(|refusal| mark_unused(refusal, &page).with_seen_endpoint(proven.binding()));
    if let Some(sealer) = sealer {
        keep_for_holder(arrival, &open, sealer, verdict.as_ref().err());
    }
    let metadata = verdict?;
    let (mode, scope) = (open.book.mode, Scope::default());
    Ok(Facts(Arc::new(Fields { proven, mode, scope, previous: None, metadata })))
}

/// A server that begins no new calls can still tell the holder how an earlier copy ended.
async fn answer_or(
    not_now: Refusal,
    arrival: Arrival<'_, impl Incoming>,
    page: &PageId,
    open: &OpenBook,
    wait: &mut WaitLimit,
) -> Refusal {
    // The page may be unspent, so only a kept answer shows that this copy is a replay.
    let replay = already_spent(arrival, &page.context_id(), (&open.details).into(), wait).await;
    if replay.has_answer() { replay } else { not_now }
}

/// Tells the client that the spent page has run no handler.
fn mark_unused(refusal: Refusal, page: &PageId) -> Refusal {
    match refusal.code() {
        // This one says by itself that nothing ran, and signing again would not help.
        ErrorCode::Forbidden => refusal,
        // Only the application's hook can give this here. A 450 never has `unused`.
        ErrorCode::ContextNotFound => refusal,
        _ => refusal.with_settlement(Settlement::Unused(page.context_id())),
    }
}

/// Decides what the answer to a spent page is. A refusal is an answer too.
///
/// Only the book's holder can open the answer, so it must contain nothing meant for another user.
fn keep_for_holder(
    arrival: Arrival<'_, impl Incoming>,
    open: &OpenBook,
    mut sealer: Box<Sealer>,
    refusal: Option<&Refusal>,
) {
    let Some(call) = arrival.call else { return };
    if let Some(refusal) = refusal {
        // Report-only mode runs the handler in spite of the refusal, perhaps for another user.
        if arrival.state.settings.report_only {
            return;
        }
        // The application's middleware may add the sender's data even to a refusal, such as a
        // renewed token.
        if !Holder::from(&open.details).is_sender(arrival) {
            sealer.substitute(refusal.clone());
        }
    }
    call.keep_with(sealer);
}

async fn spend(
    arrival: Arrival<'_, impl Incoming>,
    page: &PageId,
    open: &OpenBook,
    now: UnixMillis,
    wait: &mut WaitLimit,
) -> Result<(), Refusal> {
    let spent = wait.run(arrival.state.store.spend_page(&open.book, page.number(), now)).await;
    let Err(error) = spent else { return Ok(()) };
    Err(Box::pin(explain_failed_spend(arrival, page, open, error, wait)).await)
}

async fn explain_failed_spend(
    arrival: Arrival<'_, impl Incoming>,
    page: &PageId,
    open: &OpenBook,
    error: StoreError,
    wait: &mut WaitLimit,
) -> Refusal {
    match error {
        StoreError::AlreadySpent => {
            already_spent(arrival, &page.context_id(), (&open.details).into(), wait).await
        }
        StoreError::NotFound => {
            arrival.state.books.forget(page.book());
            unknown_book(arrival.state, wait).await
        }
        error => error.into(),
    }
}

/// The store may have lost the book after this page ran, so the page is not called unused.
async fn unknown_book(state: &State, wait: &mut WaitLimit) -> Refusal {
    let message = "the page's book is unknown, as after a restart of the store; fetch a new one";
    let mut refusal = Refusal::new(ErrorCode::ContextNotFound, message);
    if state.settings.report_only {
        refusal = refusal.advise(
            "the client is not at fault: report-only mode does not tell it, so it goes on signing \
             from this book until that expires",
        );
    }
    not_in_store(state, refusal, wait).await
}

/// Clients drop their book when a page gets a 500. If the store was at fault, the request for the
/// next book must not count against their rate limit.
pub(super) fn refund_dropped_book(arrival: Arrival<'_, impl Incoming>, refusal: &Refusal) {
    if refusal.code() == ErrorCode::Internal
        && refusal.is_store_failure()
        && let Ok(Some(allowance)) = Allowance::of(arrival.state, arrival.request)
    {
        allowance.refund();
    }
}

/// A page is a context for whichever endpoint the request names.
fn check_head(
    arrival: Arrival<'_, impl Incoming>,
    claim: Claim,
    page: &PageId,
    open: &OpenBook,
) -> Result<Box<AwaitingBody>, Refusal> {
    let target = Target::under(arrival, &open.details.prefix)?;
    let context = open.book.key.context(page, target.request().binding()?).mode(open.book.mode);
    let stage = claim.check_page(&target.request(), context);
    stage.map(Box::new).map_err(|error| Refusal::from(error).with_seen(|| target.seen()))
}

/// A page names no endpoint to compare with, so a URL that a gateway has changed fails the proof.
fn explain_failed_proof(arrival: Arrival<'_, impl Incoming>, refusal: Refusal) -> Refusal {
    let has_plus = arrival.request.path_and_query().1.contains('+');
    if refusal.code() != ErrorCode::ProofInvalid || !has_plus {
        return refusal;
    }
    refusal.advise(if arrival.state.routes.gateway.plus_is_space {
        "this server reads a + in the query as a space, so send a plus as %2B"
    } else {
        "if a gateway writes the query's spaces as +, the server needs `plus_is_space`"
    })
}

/// Gives the metadata that the application attaches to the request.
fn check_rules(
    arrival: Arrival<'_, impl Incoming>,
    open: &OpenBook,
    binding: &Binding,
    now: UnixMillis,
) -> Result<Option<String>, Refusal> {
    let Arrival { state, request, rules, .. } = arrival;
    let OpenBook { book, details } = open;
    let needs_context = |why: &str| {
        Refusal::new(ErrorCode::BindingMismatch, format!("{why}; fetch a context for it"))
    };

    if now >= book.expires_at {
        return Err(Refusal::new(
            ErrorCode::ContextExpired,
            "the book has expired; fetch a new one",
        ));
    }
    if !rules.takes_pages {
        return Err(needs_context("this route takes no pages of a book"));
    }
    if state.routes.gateway.public_prefix_of(binding.path()) != details.prefix {
        return Err(needs_context("this route lies under another public prefix than the book"));
    }
    check_routing(arrival, binding)?;

    // One book serves many routes, so it is its user's on all of them.
    let holder = Holder::from(details);
    holder.check_user(request)?;
    holder.check_bindings(arrival)?;

    // The draft is the one that the context route would have put to the hook.
    let address = details.address.filter(|_| rules.binds_address);
    let headers = request.headers_named(&state.settings.bound_headers);
    let asked = Draft {
        user: details.user.clone(),
        address,
        headers: headers.clone(),
        ..binding.clone().into()
    };
    let draft = request.on_issue(asked)?;
    let book_lifetime = book.expires_at.since(book.issued_at);
    let fits_book = draft.binding == *binding
        && draft.user == details.user
        && draft.address == address
        && draft.headers == headers
        && draft.lifetime.is_none_or(|lifetime| lifetime == book_lifetime)
        && draft.mode.is_none_or(|mode| mode == book.mode)
        && draft.previous.is_none()
        && !draft.v1;
    if !fits_book {
        return Err(needs_context(
            "`on_issue` gives this route other terms than the book's, so the server should leave \
             it out with `no_books`",
        ));
    }
    Ok(draft.metadata)
}
