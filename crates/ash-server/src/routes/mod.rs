//! Which rules apply to a request.
//!
//! Behind a gateway, an option's pattern can be written in three ways: with the path that the
//! client signs, with the path that the application receives, or with neither prefix. When the
//! server is built, all patterns are converted into one table that uses the application's paths.

mod description;
mod gateway;
mod options;
mod resolve;
mod rules;
mod warnings;
mod written;

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};

use ash_core::{Binding, ErrorCode, Mode};
use ash_scope_policy::{Pattern, Policy, Registry};

use crate::response::Refusal;
pub use description::RouteRules;
pub(crate) use gateway::Gateway;
pub(crate) use options::RouteOptions;
pub(crate) use rules::Rules;
use written::WrittenRules;

/// The table of route rules. Its patterns match paths as the application receives them.
#[derive(Debug, Default)]
pub(crate) struct Routes {
    pub(crate) gateway: Gateway,
    /// The routes that `protect` names. If there are none, the middleware verifies every request.
    protected: Patterns,
    /// Each policy, under the routes that its pattern most likely means. [`resolve`] explains these
    /// readings.
    policies: Registry,
    /// Each policy, under all the routes that its pattern could mean.
    policies_in_any_reading: Registry,
    /// The routes that each `must_follow` pattern means, keyed by the pattern's text.
    predecessors: HashMap<String, Patterns>,
    user_bound: Patterns,
    address_bound: Patterns,
    raw_bodies: Patterns,
    book_covers: Patterns,
    /// The routes that accept no pages, even if `book_covers` matches them.
    book_except: Patterns,
    /// The routes that keep answers. All of them are protected.
    kept_answers: Patterns,
    pub(crate) written: WrittenRules,
}

#[derive(Debug, Default)]
struct Patterns(Vec<Pattern>);

impl Patterns {
    fn match_any(&self, route: &Binding) -> bool {
        self.0.iter().any(|pattern| pattern.matches(route))
    }
}

impl Routes {
    /// Looks up the rules for a real request, by the path that the application received. It also
    /// checks the request for signs of a mistyped pattern.
    pub(crate) fn for_request(&self, method: &str, path: &str) -> Rules<'_> {
        let route = Binding::new(method, path, "").ok();
        route.iter().for_each(|route| self.written.observe(route));
        self.in_both_readings(method, path, route)
    }

    /// Like [`for_request`](Self::for_request), but without the check for mistyped patterns,
    /// because there is no real request.
    pub(crate) fn for_path(&self, method: &str, path: &str) -> Rules<'_> {
        self.in_both_readings(method, path, Binding::new(method, path, "").ok())
    }

    fn in_both_readings(&self, method: &str, path: &str, route: Option<Binding>) -> Rules<'_> {
        let rules = self.look_up(route);
        if Mode::Strict.check_path(path).is_ok() {
            return rules;
        }
        // The path has an empty segment, a dot segment or an encoded slash. Normalizing removes or
        // splits such a segment, but a router takes it as it is. For example, `/files/a%2Fb` is
        // signed as `/files/a/b`, but routed to `/files/:id`. So check the rules of both routes.
        rules.or_routed_as(self.look_up(Binding::new(method, &as_routed(path), "").ok()))
    }

    /// The policy for the requests that a context is issued for.
    pub(crate) fn policy_for(&self, binding: &Binding) -> Option<&Policy> {
        self.policy(&*self.local_route(binding)?)
    }

    /// Whether a context for this endpoint must record its client's address.
    pub(crate) fn binds_address(&self, binding: &Binding) -> bool {
        self.local_route(binding).is_some_and(|route| self.address_bound.match_any(&route))
    }

    /// Whether the answer to a request that is signed for this endpoint is kept.
    pub(crate) fn keeps_answer_for(&self, binding: &Binding) -> bool {
        !self.kept_answers.0.is_empty()
            && self.local_route(binding).is_some_and(|route| self.keeps_answer_on(&route))
    }

    /// A quick test that needs no path. If it is false, no request with this method has its answer
    /// kept.
    pub(crate) fn may_keep_answer(&self, method: &str) -> bool {
        !self.kept_answers.0.is_empty() && !rules::is_safe(method)
    }

    fn keeps_answer_on(&self, route: &Binding) -> bool {
        self.kept_answers.match_any(route) && !rules::is_safe(route.method())
    }

    /// Converts a signed endpoint to the path that the application would receive. Returns `None` if
    /// that path is invalid, so that no request can reach it.
    fn local_route<'b>(&self, binding: &'b Binding) -> Option<Cow<'b, Binding>> {
        let path = self.gateway.local_path(binding.path());
        if path == binding.path() {
            return Some(Cow::Borrowed(binding));
        }
        Binding::new(binding.method(), &path, "").ok().map(Cow::Owned)
    }

    fn look_up(&self, route: Option<Binding>) -> Rules<'_> {
        let Some(route) = route else { return Rules::MALFORMED };
        let takes_raw_bodies = self.raw_bodies.match_any(&route);
        Rules {
            is_protected: self.protected.0.is_empty() || self.protected.match_any(&route),
            policy: self.policy(&route),
            binds_user: self.user_bound.match_any(&route),
            binds_address: self.address_bound.match_any(&route),
            takes_raw_bodies,
            takes_exact_json: !takes_raw_bodies,
            takes_pages: self.book_covers.match_any(&route) && !self.book_except.match_any(&route),
            keeps_answer: self.keeps_answer_on(&route),
            dodges_stricter_rules: false,
        }
    }

    /// Finds the policy for a route. A restrictive policy that is intended for the route wins over
    /// one that matches only in another reading of its pattern.
    fn policy(&self, route: &Binding) -> Option<&Policy> {
        let in_any_reading = self.policies_in_any_reading.find(route)?.policy();
        let intended = self.policies.find(route).map(|found| found.policy());
        Some(intended.filter(|policy| rules::makes_demands(policy)).unwrap_or(in_any_reading))
    }

    /// Refuses a request that does not follow the route that its policy names.
    pub(crate) fn check_predecessor(
        &self,
        policy: Option<&Policy>,
        previous: Option<&Binding>,
    ) -> Result<(), Refusal> {
        let Some(written) = policy.and_then(Policy::predecessor) else { return Ok(()) };
        let previous_route = previous.and_then(|binding| self.local_route(binding));
        match (self.predecessors.get(written.as_str()), previous_route) {
            (Some(wanted), Some(route)) if wanted.match_any(&route) => Ok(()),
            _ => Err(Refusal::new(
                ErrorCode::ChainBroken,
                format!(
                    "this route must follow {written}; ask for its context with the \
                     previousContextId of such a request"
                ),
            )),
        }
    }

    /// Every rule on a line of its own, for the log.
    pub(crate) fn table(&self, bound_headers: &BTreeSet<String>) -> String {
        let everything = "every request that reaches the middleware is verified".to_owned();
        let lines = (self.protected.0.is_empty().then_some(everything).into_iter())
            .chain(self.written.lines())
            .chain(bound_headers.iter().map(|name| format!("bind_headers(`{name}`)")));
        lines.map(|line| format!("\n  {line}")).collect()
    }

    pub(crate) fn has_books(&self) -> bool {
        !self.book_covers.0.is_empty()
    }

    /// The patterns to send with a book, written as a client under this public prefix sees the
    /// paths.
    pub(crate) fn book_routes(&self, public_prefix: &str) -> BookRoutes {
        let spell = |patterns: &Patterns| {
            let public = |local| self.gateway.public_pattern(local, public_prefix);
            patterns.0.iter().filter_map(public).map(|pattern| pattern.to_string()).collect()
        };
        let mut except: Vec<_> = spell(&self.book_except);
        // Exclude paths under a longer public prefix. They are rewritten differently, so they need
        // a book of their own.
        except
            .extend(self.gateway.prefixes_inside(public_prefix).map(|path| format!("* {path}/*")));
        BookRoutes { covers: spell(&self.book_covers), except, answers: spell(&self.kept_answers) }
    }
}

/// The routes of a book. A page works on a route that matches a pattern in `covers` and none in
/// `except`.
#[derive(Debug)]
pub(crate) struct BookRoutes {
    pub(crate) covers: Vec<String>,
    pub(crate) except: Vec<String>,
    /// Where answers are kept, unless the method is `GET`, `HEAD` or `OPTIONS`.
    pub(crate) answers: Vec<String>,
}

/// Returns the path with the segments that a router sees. Each segment that normalizing would
/// remove or split is replaced by `_`.
fn as_routed(path: &str) -> String {
    let is_plain = |segment: &str| Mode::Strict.check_path(&format!("/{segment}/")).is_ok();
    let segments = path.split_terminator('/').skip(1);
    segments.flat_map(|segment| ["/", if is_plain(segment) { segment } else { "_" }]).collect()
}
