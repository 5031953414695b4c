//! The route rules as the application wrote them.

use ash_scope_policy::{Pattern, Policy, Registry};

use super::gateway::Gateway;

#[derive(Debug, Default)]
pub(crate) struct RouteOptions {
    pub(crate) gateway: Gateway,
    pub(crate) policies: Registry,
    /// Policies that a later call of `Builder::policies` replaced. They are kept only for a
    /// warning.
    pub(crate) replaced_policies: Vec<Policy>,
    pub(crate) protect: Vec<Pattern>,
    pub(crate) bind_user: Vec<Pattern>,
    pub(crate) bind_address: Vec<Pattern>,
    pub(crate) raw_bodies: Vec<Pattern>,
    pub(crate) books: Vec<Pattern>,
    pub(crate) no_books: Vec<Pattern>,
    pub(crate) keep_answers: Vec<Pattern>,
}
