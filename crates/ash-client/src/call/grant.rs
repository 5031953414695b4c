//! Gets the context that a call signs with: a page of a book, or one from the context route.

use std::time::Duration;

use ash_core::Timestamp;
use reqwest::{Request, Response, StatusCode};

use crate::books::{Book, BookRequest, Caller, Lookup, Offer, PageSource, PageUse};
use crate::clock::{self, Moment};
use crate::context_request::ContextRequest;
use crate::options::AnyContext;
use crate::state::ClientState;
use crate::transport::Transport;
use crate::{CallOptions, Error, Refusal, body};

/// The context or page that a call signs with, and what is known of its past.
#[derive(Clone)]
pub(super) struct Grant {
    pub(super) context: AnyContext,
    pub(super) page: Option<PageSource>,
    /// When the context or its book arrived. Absent if the caller passed it in.
    pub(super) received_at: Option<Moment>,
    /// For a page that was just taken from its book, the server's estimated time.
    pub(super) timestamp: Option<Timestamp>,
    /// Present if the context was taken over from an earlier call.
    pub(super) earlier: Option<EarlierCall>,
}

/// How the earlier call ended, whose context this call has taken over.
#[derive(Clone, Copy, Default)]
pub(super) struct EarlierCall {
    /// If an outer layer rejected every copy, for example with 401, when the first was sent. Absent
    /// if the call is in doubt.
    pub(super) turned_away_at: Option<Moment>,
    /// When the call ended. It is remembered for a minute from then. Absent until all of its tries
    /// have ended.
    pub(super) ended_at: Option<Moment>,
}

impl Grant {
    pub(super) fn given(context: &AnyContext, earlier: Option<EarlierCall>) -> Self {
        Self { context: context.clone(), page: None, received_at: None, timestamp: None, earlier }
    }

    pub(super) fn left_by(&self, earlier: EarlierCall) -> Self {
        Self { timestamp: None, earlier: Some(earlier), ..self.clone() }
    }
}

/// The context route's answer.
pub(crate) struct Fetched {
    pub(crate) context: AnyContext,
    #[cfg_attr(
        not(feature = "middleware"),
        expect(dead_code, reason = "only a layer passes it on")
    )]
    pub(crate) response: Response,
    book: Option<Book>,
    received_at: Moment,
}

/// Takes a page if one will do, and fetches a context if not.
pub(super) async fn obtain(
    client: &ClientState,
    transport: &mut Transport<'_>,
    options: &CallOptions,
    asking: &ContextRequest,
    request: &Request,
    page_use: PageUse,
) -> Result<Grant, Error> {
    let offer = match &client.books {
        Some(books) if options.allow_a_page() && asking.can_ask_for_book() => {
            let caller = Caller::new(&asking.url, request);
            let lookup = Lookup { caller, request, binding: &asking.binding, page_use };
            books.offer(lookup, &client.time).await
        }
        _ => Offer::Context,
    };
    let fetched = match offer {
        Offer::Page(page, source) => {
            return Ok(Grant {
                context: AnyContext::Current(page.context),
                page: Some(source),
                received_at: Some(page.received_at),
                timestamp: Some(page.timestamp),
                earlier: None,
            });
        }
        Offer::Context => fetch(client, transport, asking, request, false).await?,
        Offer::ContextAndBook(duty) => {
            fetch_with_book(client, transport, asking, request, *duty).await?
        }
    };
    let (context, received_at) = (fetched.context, Some(fetched.received_at));
    Ok(Grant { context, page: None, received_at, timestamp: None, earlier: None })
}

async fn fetch_with_book(
    client: &ClientState,
    transport: &mut Transport<'_>,
    asking: &ContextRequest,
    request: &Request,
    duty: BookRequest<'_>,
) -> Result<Fetched, Error> {
    let mut fetched = match fetch(client, transport, asking, request, true).await {
        // A context route that validates its input may reject the unknown `book` field, so ask
        // again without it.
        Err(Error::NoContext {
            status: StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY,
            ..
        }) => fetch(client, transport, asking, request, false).await?,
        fetched => fetched?,
    };
    duty.answered(fetched.book.take(), fetched.received_at);
    Ok(fetched)
}

/// Fetches a context. Any response without one, even a refusal, is [`Error::NoContext`].
pub(super) async fn fetch(
    client: &ClientState,
    transport: &mut Transport<'_>,
    asking: &ContextRequest,
    request: &Request,
    with_book: bool,
) -> Result<Fetched, Error> {
    let asked_at = client.time.now();
    let response = transport.execute(asking.to_request(request, with_book)).await?;
    if !response.status().is_success() {
        return Err(no_context(response, asking));
    }
    let (response, json) = body::peek(response, Duration::MAX).await?;
    let json = json.unwrap_or_default();
    let Some(context) = read_context(&json, client) else {
        return Err(no_context(response, asking));
    };

    let received_at = client.time.now();
    let book = with_book.then(|| Book::read(&json, request, asked_at, received_at)).flatten();
    let server_time = book.as_ref().map(Book::issued_at).or(clock::date(response.headers()));
    if let Some(server_time) = server_time {
        client.clocks.set(&asking.url, server_time, received_at);
    }
    Ok(Fetched { context, response, book, received_at })
}

fn no_context(mut response: Response, asking: &ContextRequest) -> Error {
    let path = asking.url.path();
    if let Some(refusal) = response.extensions_mut().get_mut::<Refusal>() {
        refusal.name_context_route(path);
    }
    Error::NoContext { status: response.status(), path: path.into(), response: Box::new(response) }
}

/// Parses the context, as ASHv1 if the client is set to that.
#[cfg_attr(not(feature = "v1"), expect(unused_variables, reason = "there is one scheme"))]
fn read_context(json: &[u8], client: &ClientState) -> Option<AnyContext> {
    #[cfg(feature = "v1")]
    if client.v1.is_some() {
        return serde_json::from_slice(json).ok().map(AnyContext::V1);
    }
    serde_json::from_slice(json).ok().map(AnyContext::Current)
}
