//! A readable description of the rules for a request, for debugging and tests.

use std::fmt;

use ash_core::Scope;
use ash_scope_policy::{Pattern, Policy};

use super::Rules;

/// The rules that apply to one request, from `Ash::rules_for`. `Display` prints them as a sentence.
///
/// They reflect only the options, and ignore the `skip` hook. To test that a route really passes
/// through the middleware, use `Ash::check_routes`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RouteRules {
    /// Whether the middleware verifies the request. The `Verified` extractor verifies it even if
    /// this is false.
    pub is_protected: bool,
    /// Whether the middleware only logs its refusals.
    pub is_report_only: bool,
    /// The fields that a proof may cover in place of the whole body.
    pub scope: Scope,
    /// Whether the proof must cover exactly the fields in `scope`.
    pub requires_scope: bool,
    /// The route that the request must follow.
    pub must_follow: Option<Pattern>,
    /// Whether only the user who was given the context can use it.
    pub binds_user: bool,
    /// Whether only the address that was given the context can use it.
    pub binds_address: bool,
    /// The headers that must be as they were when the context was issued.
    pub bound_headers: Vec<String>,
    /// Whether the body may be neither JSON nor a form.
    pub takes_raw_bodies: bool,
    /// Whether the request can be signed with a page of a book.
    pub takes_pages: bool,
    /// Whether the response is stored as a kept answer.
    pub keeps_answer: bool,
    /// Whether every proof is refused for this request. That happens if its method or path is
    /// malformed, or if the path is written in a way that could bypass another route's rules.
    pub is_always_refused: bool,
}

impl RouteRules {
    pub(crate) fn new(rules: Rules<'_>, is_report_only: bool, bound_headers: Vec<String>) -> Self {
        Self {
            is_protected: rules.is_protected,
            is_report_only,
            scope: rules.policy.map(|policy| policy.scope().clone()).unwrap_or_default(),
            requires_scope: rules.policy.is_some_and(Policy::is_required),
            must_follow: rules.policy.and_then(Policy::predecessor).cloned(),
            binds_user: rules.binds_user,
            binds_address: rules.binds_address,
            bound_headers,
            takes_raw_bodies: rules.takes_raw_bodies,
            takes_pages: rules.takes_pages,
            keeps_answer: rules.keeps_answer,
            is_always_refused: rules.dodges_stricter_rules,
        }
    }
}

impl fmt::Display for RouteRules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_always_refused {
            return f.write_str("refused, since it is malformed or hides from a route's rules");
        }
        let verified = match (self.is_protected, self.is_report_only) {
            (false, _) => "not verified, unless its handler takes `Verified`",
            (true, true) => "verified, but refusals are only logged",
            (true, false) => "verified",
        };
        let demands = demands(&self.scope, self.requires_scope, self.must_follow.as_ref());
        write!(f, "{verified}; {demands}")?;
        for (applies, words) in [
            (self.binds_user, "bound to its user"),
            (self.binds_address, "bound to its address"),
            (
                !self.bound_headers.is_empty(),
                &format!("bound to {}", self.bound_headers.join(", ")),
            ),
            (self.takes_raw_bodies, "takes raw bodies"),
            (self.takes_pages, "takes pages of a book"),
            (self.keeps_answer, "its answer is kept"),
        ] {
            if applies {
                write!(f, "; {words}")?;
            }
        }
        Ok(())
    }
}

/// Describes a policy's requirements in words.
pub(super) fn demands(scope: &Scope, is_required: bool, must_follow: Option<&Pattern>) -> String {
    let fields = Vec::from_iter(scope.fields()).join(", ");
    let covers = match (scope.is_empty(), is_required) {
        (true, _) => "the proof covers the whole body".to_owned(),
        (false, true) => format!("the proof covers only {fields}"),
        (false, false) => format!("the proof covers the whole body, or only {fields}"),
    };
    match must_follow {
        Some(previous) => format!("{covers}; must follow {previous}"),
        None => covers,
    }
}
