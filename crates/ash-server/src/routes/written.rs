//! The rules as the application wrote them, and warnings for mistakes that show only in real
//! traffic.
//!
//! Each rule gets at most one warning for each kind of mistake. A warning never quotes a request,
//! so an attacker can neither flood the log nor inject text into it.

use std::fmt;
use std::sync::Once;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use ash_core::Binding;
use ash_scope_policy::{Pattern, Policy};

use super::Patterns;
use crate::response::report::doubtful_option;

pub(super) const PROTECT: &str = "protect";
pub(super) const POLICY: &str = "policy";

#[derive(Debug)]
pub(crate) struct WrittenRule {
    option: &'static str,
    pattern: Pattern,
    /// What a policy demands, in words. Empty for other rules.
    demands: String,
    /// The routes that the pattern resolves to, as the application receives their paths.
    routes: Patterns,
    /// Whether any request has matched the rule. This is tracked only for `protect`.
    has_matched: AtomicBool,
    warned_of_prefix: Once,
    warned_of_field: Once,
    warned_of_no_match: Once,
}

impl WrittenRule {
    pub(super) fn new(option: &'static str, pattern: &Pattern, routes: Patterns) -> Self {
        Self {
            option,
            pattern: pattern.clone(),
            demands: String::new(),
            routes,
            has_matched: AtomicBool::new(false),
            warned_of_prefix: Once::new(),
            warned_of_field: Once::new(),
            warned_of_no_match: Once::new(),
        }
    }

    pub(super) fn with_demands(self, demands: String) -> Self {
        Self { demands, ..self }
    }

    pub(crate) fn matches(&self, route: &Binding) -> bool {
        self.routes.match_any(route)
    }

    /// Whether this rule has the same effect as `other`, and applies to `route`. It then does not
    /// matter that `other` fails to match.
    fn stands_in_for(&self, other: &Self, route: &Binding) -> bool {
        (self.option, &self.demands) == (other.option, &other.demands) && self.matches(route)
    }
}

impl fmt::Display for WrittenRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}(`{}`)", self.option, self.pattern)
    }
}

#[derive(Debug, Default)]
pub(crate) struct WrittenRules(pub(crate) Vec<WrittenRule>);

impl WrittenRules {
    /// One line for each rule, for the log.
    pub(super) fn lines(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|rule| match rule.demands.as_str() {
            "" => rule.to_string(),
            demands => format!("{rule}: {demands}"),
        })
    }

    /// Records which `protect` patterns a request matches. Warns if a rule misses the request only
    /// because its pattern lacks a router's prefix.
    pub(super) fn observe(&self, route: &Binding) {
        for rule in &self.0 {
            if rule.option == PROTECT && !rule.has_matched.load(Relaxed) && rule.matches(route) {
                rule.has_matched.store(true, Relaxed);
            }
            if rule.routes.0.iter().any(|pattern| pattern.matches_only_a_tail_of(route))
                && !self.0.iter().any(|other| other.stands_in_for(rule, route))
            {
                rule.warned_of_prefix.call_once(|| {
                    doubtful_option(&format!(
                        "{rule} did not apply to a request whose path matches it only without its \
                         first segments; patterns must include the prefix of any `nest` or `scope`"
                    ));
                });
            }
        }
    }

    /// Called when `protect` lets a signed request pass unverified, although its client expected
    /// verification. Warns of each `protect` pattern that has never matched, since it may be
    /// mistyped.
    pub(crate) fn signed_request_passed_unverified(&self) {
        let unused =
            |rule: &&WrittenRule| rule.option == PROTECT && !rule.has_matched.load(Relaxed);
        // Skip a pattern that already has a warning about a missing prefix, which is why it has not
        // matched.
        for rule in
            self.0.iter().filter(unused).filter(|rule| !rule.warned_of_prefix.is_completed())
        {
            rule.warned_of_no_match.call_once(|| {
                doubtful_option(&format!(
                    "a signed request passed unverified, while {rule} has matched no request; \
                     check that pattern's spelling against the routes"
                ));
            });
        }
    }

    /// Warns that a verified body lacks a field of its policy's scope. The policy may have misspelt
    /// the field.
    pub(crate) fn body_lacked_field(&self, policy: &Policy, field: &str) {
        let is_meant = |rule: &&WrittenRule| {
            let is_same = |own: &Pattern| own.as_str() == policy.pattern().as_str();
            rule.option == POLICY && rule.routes.0.iter().any(is_same)
        };
        if let Some(rule) = self.0.iter().find(is_meant) {
            rule.warned_of_field.call_once(|| {
                doubtful_option(&format!(
                    "a verified body lacks the field `{field}` of {rule}; unless that field is \
                     optional, correct its spelling, since the field that was meant can be altered"
                ));
            });
        }
    }
}
