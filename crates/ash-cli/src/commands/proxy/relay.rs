//! One call, from the caller's request to the head of its response.

use std::net::IpAddr;

use ash_client::{Client, Refusal};
use ash_core::{Error, ErrorCode};
use axum::body::Body;
use axum::http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use axum::http::request::Parts;
use axum::response::Response;
use reqwest::{Request, RequestBuilder};
use tokio::sync::watch;

use super::ending::{self, Ending};
use super::problem::{Problem, Retry};
use super::upstream::{Treatment, Upstream};
use super::{body, guard, log};
use crate::commands::doubt::is_read;
use crate::commands::progress::Progress;
use crate::output::Failure;

pub(super) struct Relay {
    /// Shared by all callers. It has no cookie store, and it caches books per caller.
    client: Client,
    upstream: Upstream,
    pub(super) logs_json: bool,
    is_giving_up: watch::Sender<bool>,
}

impl Relay {
    pub(super) fn new(client: Client, upstream: Upstream, logs_json: bool) -> Self {
        Self { client, upstream, logs_json, is_giving_up: watch::Sender::new(false) }
    }

    /// Handles one request. If the caller disconnects, hyper drops this future, which cancels the
    /// call. Nothing more is sent upstream, and the log entry is written as it is dropped.
    pub(super) async fn handle(
        &self,
        request: axum::extract::Request,
        local_ip: IpAddr,
    ) -> Response {
        let (head, mut body) = request.into_parts();
        let progress = Progress::default();
        let mut entry = log::Entry::start(&head, progress.clone(), self.logs_json);
        let ending = self.call(&head, &mut body, local_ip, &progress).await;
        let ending = ending.map_err(|problem| problem.or_in_context(progress.sent().context_id));
        entry.end(&ending);
        body::discard_rest(body, &head.headers);
        ending.map_or_else(Problem::into_response, |answer| answer.response)
    }

    /// Ends every call that still waits for a response, and tells its caller whether it may have run.
    pub(super) fn give_up(&self) {
        self.is_giving_up.send_replace(true);
    }

    async fn call(
        &self,
        head: &Parts,
        body: &mut Body,
        local_ip: IpAddr,
        progress: &Progress,
    ) -> Ending {
        guard::check(head, local_ip)?;
        let mut request = self.upstream.request_for(head)?;
        let treatment = self.upstream.treatment(&request);
        let is_safe = is_read(&head.method) || treatment == Treatment::PassProtocol;
        let retry = if is_safe { Retry::Safe } else { Retry::MayRunTwice };

        let sending = async {
            if treatment == Treatment::Sign {
                body::read_into(&mut request, body).await?;
                let outcome = progress.follow(self.sign_and_send(request, retry)).await;
                ending::of_signed(outcome, retry).await
            } else {
                body::stream_into(&mut request, std::mem::take(body));
                progress.note_unsigned_request();
                ending::of_unsigned(self.client.http().execute(request).await, retry).await
            }
        };
        let mut is_giving_up = self.is_giving_up.subscribe();
        tokio::select! {
            biased;
            ending = sending => ending,
            _ = is_giving_up.wait_for(|is_giving_up| *is_giving_up) => Err(stopped(progress, retry)),
        }
    }

    /// Signs and sends a request, making sure that the client can read a refusal.
    ///
    /// A refusal may hold a kept answer, and the client does not decompress. So a write is sent
    /// without `Accept-Encoding`. A read keeps that header, since its response may be large. If its
    /// refusal arrives compressed, the read is retried without the header.
    async fn sign_and_send(
        &self,
        mut request: Request,
        retry: Retry,
    ) -> Result<reqwest::Response, ash_client::Error> {
        let fetch = |request| {
            self.client.fetch(RequestBuilder::from_parts(self.client.http().clone(), request))
        };
        if retry == Retry::Safe
            && request.headers().contains_key(ACCEPT_ENCODING)
            && let Some(as_asked) = request.try_clone()
        {
            let response = fetch(as_asked).await?;
            if Refusal::of(&response).is_none()
                || !response.headers().contains_key(CONTENT_ENCODING)
            {
                return Ok(response);
            }
        }
        request.headers_mut().remove(ACCEPT_ENCODING);
        fetch(request).await
    }
}

fn stopped(progress: &Progress, retry: Retry) -> Problem {
    let failure = Failure::from(Error::new(ErrorCode::Internal, "the proxy was stopped"));
    Problem::no_answer(failure.of_call(progress.sent().has_request, None), retry)
}
