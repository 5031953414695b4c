//! Verifies a request that is signed with a page of a book.
//!
//! Page ids can be guessed, so nothing is written to the store until the proof is verified. The
//! application's `on_issue` hook runs only after this request has spent the page, so never for a
//! replay.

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

    // 2. Check that the book is known and has a page of this number.
    let Some(open) = state.books.open(page.book(), &*state.store, &mut wait).await? else {
        return Err(unknown_book(state, &mut wait).await);
    };
    open.book.check_page(page.number(), state.now().into())?;

    // 3. Check the URL, the body and the proof, as for any context.
    let stage = check_head(arrival, *claim, &page, &open)?;
    let proven = check_body(arrival, stage, page.book().as_str(), body).await;
    let (proven, sealer) = proven.map_err(|refusal| explain_failed_proof(arrival, refusal))?;

    // 4. Spend the page before checking the route's rules. If a rule then refuses the request, the
    // refusal can safely say `unused` (no handler ran or ever will). No copy of this request can
    // run later, even on an instance with other rules.
    let now = state.now().into();
    spend(arrival, &page, &open, now, &mut wait).await?;
    report::page_spent();

    // 5. Apply the rules that the context route would have applied when issuing a context.
    let verdict = check_rules(arrival, &open, proven.binding(), now)
        .map_err(|refusal| mark_unused(refusal, &page).with_seen_endpoint(proven.binding()));
    if let Some(sealer) = sealer {
        keep_for_holder(arrival, &open, sealer, verdict.as_ref().err());
    }
    let metadata = verdict?;
    let (mode, scope) = (open.book.mode, Scope::default());
    Ok(Facts(Arc::new(Fields { proven, mode, scope, previous: None, metadata })))
}

/// Chooses the refusal when the server admits no new calls. If an earlier copy has a kept answer,
/// the book's owner still gets it. Otherwise the refusal is `not_now`.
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

/// Adds `unused` to a refusal, which tells the client that no handler ran for the spent page.
fn mark_unused(refusal: Refusal, page: &PageId) -> Refusal {
    match refusal.code() {
        // A 403 already means that no handler ran, and signing again would not help.
        ErrorCode::Forbidden => refusal,
        // Only the `on_issue` hook can return a 450 here. The protocol never puts `unused` on a
        // 450.
        ErrorCode::ContextNotFound => refusal,
        _ => refusal.with_settlement(Settlement::Unused(page.context_id())),
    }
}

/// Decides what to keep as the answer for a spent page. A refusal is kept too, so that a resend
/// gets the same result.
///
/// The book's owner can decrypt the answer, so it must contain nothing meant for another user.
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

/// Begins the call, and spends its page.
async fn spend(
    arrival: Arrival<'_, impl Incoming>,
    page: &PageId,
    open: &OpenBook,
    now: UnixMillis,
    wait: &mut WaitLimit,
) -> Result<(), Refusal> {
    if let Err(not_now) = arrival.begin_call(open.details.user.as_deref(), open.book.keep_until()) {
        return Err(Box::pin(answer_or(not_now, arrival, page, open, wait)).await);
    }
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

/// The refusal for a page whose book is not in the store. It must not say `unused`, because the
/// store may have lost the book after an earlier copy of the request ran.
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

/// Refunds one context request if the store caused a 500. Clients discard their book after a 500,
/// and fetching the next one should not count against their rate limit.
pub(super) fn refund_dropped_book(arrival: Arrival<'_, impl Incoming>, refusal: &Refusal) {
    if refusal.code() == ErrorCode::Internal
        && refusal.is_store_failure()
        && let Ok(Some(allowance)) = Allowance::of(arrival.state, arrival.request)
    {
        allowance.refund();
    }
}

/// Derives the page's context, and checks the request's head against it. A page is not tied to an
/// endpoint in advance, so its context uses the request's own method, path and query.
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

/// Adds advice about `+` in the query to a failed proof. A page has no stored endpoint to compare
/// with, so a URL that a gateway has rewritten shows only as an invalid proof.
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

/// Checks the route's rules for a page, and runs the `on_issue` hook. Returns the metadata that the
/// hook attached.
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
    if !state.routes.gateway.strips(&details.prefix, binding.path()) {
        return Err(needs_context("this route lies under another public prefix than the book"));
    }
    check_routing(arrival, binding)?;

    // A book covers many routes, so check its user on all of them, even without `bind_user`.
    let holder = Holder::from(details);
    holder.check_user(request)?;
    holder.check_bindings(arrival)?;

    // Give the hook the same draft that the context route would have built for this request.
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
