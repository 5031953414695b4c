//! Checks that a request's sender is the caller to whom its context or book was issued.

use std::net::IpAddr;

use ash_core::ErrorCode;

use super::arrival::Arrival;
use crate::request::Incoming;
use crate::request::bound_headers::BoundHeaders;
use crate::response::Refusal;
use crate::state::details::{BookDetails, ContextDetails};

const AUTHENTICATE: &str =
    "if the user was signed in, authentication must run before ASH, and on the context route too";

/// The owner of a context or book, as recorded when it was issued.
#[derive(Clone, Copy)]
pub(super) struct Holder<'a> {
    pub(super) address: Option<IpAddr>,
    pub(super) user: Option<&'a str>,
    pub(super) headers: Option<&'a BoundHeaders>,
}

impl<'a> From<&'a ContextDetails> for Holder<'a> {
    fn from(ContextDetails { address, user, headers, .. }: &'a ContextDetails) -> Self {
        Self { address: *address, user: user.as_deref(), headers: headers.as_ref() }
    }
}

impl<'a> From<&'a BookDetails> for Holder<'a> {
    fn from(BookDetails { address, user, headers, .. }: &'a BookDetails) -> Self {
        Self { address: *address, user: user.as_deref(), headers: headers.as_ref() }
    }
}

impl Holder<'_> {
    /// Enforces `bind_address`, `bind_user` and `bind_headers`. If the route binds the address or
    /// user and none was recorded, the request is refused.
    pub(super) fn check_bindings(self, arrival: Arrival<'_, impl Incoming>) -> Result<(), Refusal> {
        let Arrival { state, request, rules, .. } = arrival;
        if rules.binds_address {
            let sender = state.settings.proxies.client(request)?;
            if self.address.ok_or_else(|| not_recorded("client address"))? != sender {
                return Err(issued_to_another("client address"));
            }
        }
        if rules.binds_user {
            self.user.ok_or_else(|| {
                not_recorded("user").advise(AUTHENTICATE).advise("a `Draft` needs its `user`")
            })?;
            self.check_user(request)?;
        }
        self.check_headers(arrival)
    }

    /// Whether the sender is the owner, and so may get the kept answer. The user and bound headers
    /// must match, whatever the route's rules. The address is not compared, because a change of
    /// network is one way in which a response gets lost.
    pub(super) fn is_sender(self, arrival: Arrival<'_, impl Incoming>) -> bool {
        self.check_user(arrival.request).is_ok() && self.check_headers(arrival).is_ok()
    }

    /// Passes if the sender is the recorded user, or if both are anonymous.
    pub(super) fn check_user(self, request: &impl Incoming) -> Result<(), Refusal> {
        match (self.user, request.user().as_deref()) {
            (issued_to, sender) if issued_to == sender => Ok(()),
            (None, _) => {
                let message = "the book was issued to no user, but this request has one";
                Err(Refusal::new(ErrorCode::BindingMismatch, message).advise(AUTHENTICATE))
            }
            (Some(_), _) => Err(issued_to_another("user")),
        }
    }

    fn check_headers(self, arrival: Arrival<'_, impl Incoming>) -> Result<(), Refusal> {
        let bound_now = &arrival.state.settings.bound_headers;
        if self.headers.is_none() && bound_now.is_empty() {
            return Ok(());
        }
        let bound_then = self.headers.into_iter().flat_map(|bound| &bound.names);
        let names = bound_then.chain(bound_now).cloned().collect();
        if BoundHeaders::match_up(self.headers, &names, &arrival.request.headers_named(&names)) {
            return Ok(());
        }
        let names = Vec::from_iter(names).join(", ");
        let message = format!("the context was issued for other values of these headers: {names}");
        Err(Refusal::new(ErrorCode::BindingMismatch, message))
    }
}

fn not_recorded(what: &str) -> Refusal {
    let message =
        format!("this route is bound to the {what}, but the context was issued without one");
    Refusal::new(ErrorCode::BindingMismatch, message)
}

fn issued_to_another(what: &str) -> Refusal {
    Refusal::new(ErrorCode::BindingMismatch, format!("the context was issued to another {what}"))
}
