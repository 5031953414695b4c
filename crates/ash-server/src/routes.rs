//! Which rules apply to an endpoint.

use std::borrow::Cow;
use std::slice;

use ash_core::{Binding, ErrorCode, Mode};
use ash_scope_policy::{Pattern, Policy, Registry};

use crate::Refusal;

#[derive(Debug, Default)]
pub(crate) struct Routes {
    /// Normalized, and empty if there is none.
    pub(crate) public_prefix: String,
    pub(crate) policies: Registry,
    /// If empty, the middleware verifies every request.
    pub(crate) protected: Vec<Pattern>,
    pub(crate) address_bound: Vec<Pattern>,
    pub(crate) user_bound: Vec<Pattern>,
}

impl Routes {
    /// The path that the client signed.
    pub(crate) fn public_path<'a>(&self, path: &'a str) -> Cow<'a, str> {
        if self.public_prefix.is_empty() || !path.starts_with('/') {
            return path.into();
        }
        [&self.public_prefix, path].concat().into()
    }

    /// The path that the application sees, if the binding lies under a public prefix.
    pub(crate) fn local_path<'a>(&self, binding: &'a Binding) -> Option<&'a str> {
        if self.public_prefix.is_empty() {
            return None;
        }
        match binding.path().strip_prefix(&self.public_prefix)? {
            "" => Some("/"),
            rest => rest.starts_with('/').then_some(rest),
        }
    }

    pub(crate) fn is_protected(&self, method: &str, path: &str) -> bool {
        // The normal form of an ambiguous path does not tell which handler it will reach.
        self.protected.is_empty()
            || Mode::Strict.check_path(path).is_err()
            || Binding::new(method, &self.public_path(path), "")
                .map_or(true, |binding| self.any_matches(&self.protected, &binding))
    }

    pub(crate) fn binds_address(&self, binding: &Binding) -> bool {
        self.any_matches(&self.address_bound, binding)
    }

    pub(crate) fn binds_user(&self, binding: &Binding) -> bool {
        self.any_matches(&self.user_bound, binding)
    }

    pub(crate) fn policy(&self, binding: &Binding) -> Option<&Policy> {
        let find = |binding: &Binding| self.policies.find(binding).map(|found| found.policy());
        match (self.local(binding).and_then(|local| find(&local)), find(binding)) {
            // A catch-all matches either spelling, and must not hide a policy written with the prefix.
            (Some(local), Some(public)) if !self.is_written_with_prefix(public.pattern()) => {
                Some(local)
            }
            (local, public) => public.or(local),
        }
    }

    /// Refuses a path that a router would match to a stricter route than its binding does, as with
    /// `/files/a%2Fb` and `/files/:id`. The laxer modes let such spellings through.
    pub(crate) fn check_routing(&self, path: &str, binding: &Binding) -> Result<(), Refusal> {
        if Mode::Strict.check_path(path).is_ok() {
            return Ok(());
        }
        let is_plain = |segment: &str| Mode::Strict.check_path(&format!("/{segment}/")).is_ok();
        let segments = path.split_terminator('/').skip(1);
        let routed: String =
            segments.flat_map(|part| ["/", if is_plain(part) { part } else { "_" }]).collect();
        let Ok(routed) = Binding::new(binding.method(), &routed, "") else { return Ok(()) };

        let is_dodged = |policy: &Policy| {
            (policy.is_required() || policy.predecessor().is_some())
                && !self.policy(binding).is_some_and(|applied| std::ptr::eq(applied, policy))
        };
        if self.policy(&routed).is_some_and(is_dodged)
            || (self.binds_user(&routed) && !self.binds_user(binding))
            || (self.binds_address(&routed) && !self.binds_address(binding))
        {
            let message = "an empty segment, dot segment or encoded slash hides the path from its route's rules";
            return Err(Refusal::new(ErrorCode::Validation, message));
        }
        Ok(())
    }

    /// Refuses a request that does not follow the route that its policy names.
    pub(crate) fn check_predecessor(
        &self,
        policy: Option<&Policy>,
        previous: Option<&Binding>,
    ) -> Result<(), Refusal> {
        let Some(pattern) = policy.and_then(Policy::predecessor) else { return Ok(()) };
        if previous.is_some_and(|previous| self.any_matches(slice::from_ref(pattern), previous)) {
            return Ok(());
        }
        Err(Refusal::new(
            ErrorCode::ChainBroken,
            format!(
                "this route must follow {pattern}; ask for its context with the previousContextId \
                 of such a request"
            ),
        ))
    }

    /// A pattern may be written with or without the public prefix, so that setting one cannot
    /// silently switch a rule off.
    fn any_matches(&self, patterns: &[Pattern], binding: &Binding) -> bool {
        let matches = |binding: &Binding| patterns.iter().any(|pattern| pattern.matches(binding));
        !patterns.is_empty()
            && (matches(binding) || self.local(binding).is_some_and(|local| matches(&local)))
    }

    fn local(&self, binding: &Binding) -> Option<Binding> {
        Binding::new(binding.method(), self.local_path(binding)?, "").ok()
    }

    fn is_written_with_prefix(&self, pattern: &Pattern) -> bool {
        pattern.to_string().parse().is_ok_and(|written| self.local_path(&written).is_some())
    }
}
