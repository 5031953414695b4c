//! Builds the table of route rules from the patterns in the options.
//!
//! A pattern may be written with a public prefix, with the added prefix or with neither, so it can
//! be ambiguous. Its *intended reading* is the set of routes that it most likely means. It may have
//! other *possible readings*. With the public prefix `/v1`, the pattern `/v1/*` could also mean the
//! application's own `/v1` routes. In `/:version/orders`, the parameter could stand for the prefix.
//!
//! A rule that restricts, such as `bind_user`, applies in every reading, so that a prefix cannot
//! switch it off. A rule that permits, such as `books`, applies only in the intended reading.

use ash_scope_policy::{Pattern, Policy, Registry};

use super::description::demands;
use super::gateway::Gateway;
use super::options::RouteOptions;
use super::rules::{ask_the_same, is_safe};
use super::written::{POLICY, PROTECT, WrittenRule, WrittenRules};
use super::{Patterns, Routes, warnings};
use crate::config_error::ConfigError;

impl Routes {
    /// Builds the table, and warns of options that are unlikely to do what was meant.
    pub(crate) fn resolve(options: RouteOptions) -> Result<Self, ConfigError> {
        let gateway = &options.gateway;
        let predecessors = options.policies.policies().filter_map(Policy::predecessor);
        let policies = intended_policies(gateway, &options.policies)?;
        let protected = restricting(gateway, &options.protect);
        let routes = Self {
            kept_answers: kept_answers(permitting(gateway, &options.keep_answers), &protected),
            protected,
            written: written_rules(&options),
            policies_in_any_reading: with_other_readings(gateway, &options.policies, &policies),
            policies,
            predecessors: predecessors
                .map(|written| (written.to_string(), restricting(gateway, [written])))
                .collect(),
            user_bound: restricting(gateway, &options.bind_user),
            address_bound: restricting(gateway, &options.bind_address),
            raw_bodies: permitting(gateway, &options.raw_bodies),
            book_covers: permitting(gateway, &options.books),
            book_except: restricting(gateway, routes_without_books(&options)),
            ..Self::default()
        };
        warnings::check(&options, &routes.protected.0);
        Ok(Self { gateway: options.gateway, ..routes })
    }
}

/// Narrows the `keep_answers` patterns to the protected routes. Clients resend wherever a book says
/// that answers are kept, and on an unprotected route that would run the handler twice.
fn kept_answers(named: Patterns, protected: &Patterns) -> Patterns {
    let within_protected = |named: Pattern| match protected.0.as_slice() {
        [] => vec![named],
        protected => protected.iter().filter_map(|own| named.intersection(own)).collect(),
    };
    let patterns = named.0.into_iter().flat_map(within_protected);
    without_repeats(patterns.filter(|pattern| !is_safe(pattern.method())))
}

fn written_rules(options: &RouteOptions) -> WrittenRules {
    type Resolve = fn(&Gateway, &[Pattern]) -> Patterns;
    let (restricts, permits): (Resolve, Resolve) =
        (|gateway, list| restricting(gateway, list), permitting);
    let rule = |option, pattern, resolve: Resolve| {
        WrittenRule::new(option, pattern, resolve(&options.gateway, std::slice::from_ref(pattern)))
    };

    let mut rules = Vec::new();
    for (option, list, resolve) in [
        (PROTECT, &options.protect, restricts),
        ("bind_user", &options.bind_user, restricts),
        ("bind_address", &options.bind_address, restricts),
        ("allow_raw_bodies_on", &options.raw_bodies, permits),
        ("books", &options.books, permits),
        ("no_books", &options.no_books, restricts),
        ("keep_answers", &options.keep_answers, permits),
    ] {
        rules.extend(list.iter().map(|pattern| rule(option, pattern, resolve)));
    }
    for policy in options.policies.policies() {
        let demands = demands(policy.scope(), policy.is_required(), policy.predecessor());
        rules.push(rule(POLICY, policy.pattern(), restricts).with_demands(demands));
        rules.extend(policy.predecessor().map(|previous| rule("must_follow", previous, restricts)));
    }
    WrittenRules(rules)
}

/// The routes that accept no pages. A page's proof covers the whole body and cannot be part of a
/// chain. So besides `no_books`, this excludes routes with a scope, and both routes of a
/// `must_follow`.
fn routes_without_books(options: &RouteOptions) -> impl Iterator<Item = &Pattern> {
    let policies = || options.policies.policies();
    let scoped = policies().filter(|policy| !policy.scope().is_empty()).map(Policy::pattern);
    let chained = policies().filter_map(|policy| Some([policy.predecessor()?, policy.pattern()]));
    options.no_books.iter().chain(scoped).chain(chained.flatten())
}

fn restricting<'p>(gateway: &Gateway, written: impl IntoIterator<Item = &'p Pattern>) -> Patterns {
    without_repeats(written.into_iter().flat_map(|pattern| gateway.possible_readings(pattern)))
}

fn permitting(gateway: &Gateway, written: &[Pattern]) -> Patterns {
    without_repeats(written.iter().map(|pattern| gateway.intended_reading(pattern)))
}

fn without_repeats(patterns: impl Iterator<Item = Pattern>) -> Patterns {
    let mut seen = std::collections::HashSet::new();
    Patterns(patterns.filter(|pattern| seen.insert(pattern.to_string())).collect())
}

/// Puts all policies into one registry, each in its intended reading. The most specific pattern
/// then wins, whichever prefix it was written with.
fn intended_policies(gateway: &Gateway, written: &Registry) -> Result<Registry, ConfigError> {
    let is_prefixed = |policy: &Policy| gateway.prefix_spelt_in(policy.pattern()).is_some();
    // If two policies name the same route, the first one inserted wins. Insert those with a prefix
    // first.
    let (prefixed, bare): (Vec<_>, Vec<_>) = written.policies().partition(|p| is_prefixed(p));

    let mut registry = Registry::new();
    let mut placed: Vec<(Pattern, &Policy)> = Vec::new();
    for policy in prefixed.into_iter().chain(bare) {
        let route = gateway.intended_reading(policy.pattern());
        if registry.insert(policy.clone().with_pattern(route.clone())).is_ok() {
            placed.push((route, policy));
            continue;
        }
        let same_route = placed.iter().find(|(own, _)| own.includes(&route) && route.includes(own));
        match same_route {
            Some((_, kept)) if ask_the_same(kept, policy) => {}
            Some((_, kept)) if is_prefixed(policy) => {
                let (one, other) = (kept.pattern().to_string(), policy.pattern().to_string());
                return Err(ConfigError::ConflictingPolicies { one, other });
            }
            Some((_, kept)) => warnings::policy_overruled(policy, kept),
            None => {}
        }
    }
    Ok(registry)
}

fn with_other_readings(gateway: &Gateway, written: &Registry, intended: &Registry) -> Registry {
    let mut registry = intended.clone();
    for policy in written.policies() {
        for route in gateway.possible_readings(policy.pattern()) {
            // The insert fails if these routes already have a policy. That policy should win, so
            // ignore the error.
            let _ = registry.insert(policy.clone().with_pattern(route));
        }
    }
    registry
}
