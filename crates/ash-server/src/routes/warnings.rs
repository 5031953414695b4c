//! Start-up warnings for route options that are valid, but leave a rule without effect.

use ash_scope_policy::{Pattern, Policy};

use super::options::RouteOptions;
use super::rules::{is_safe, makes_demands};
use crate::response::report::doubtful_option;

const METHODS: [&str; 11] =
    ["*", "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE", "QUERY"];

/// Logs all warnings. `protected` holds the resolved patterns of `protect`.
pub(super) fn check(options: &RouteOptions, protected: &[Pattern]) {
    check_methods(options);
    check_replaced_policies(options);
    check_answers_can_be_kept(options);
    check_parameters_in_place_of_prefixes(options);
    if !protected.is_empty() {
        check_rules_are_protected(options, protected);
    }
}

pub(super) fn policy_overruled(policy: &Policy, by: &Policy) {
    doubtful_option(&format!(
        "the policy `{}` has no effect, since `{}` names the same route with its prefix; keep one",
        policy.pattern(),
        by.pattern(),
    ));
}

fn check_answers_can_be_kept(options: &RouteOptions) {
    for pattern in options.keep_answers.iter().filter(|pattern| is_safe(pattern.method())) {
        doubtful_option(&format!(
            "keep_answers(`{pattern}`) has no effect, since clients simply repeat a {}",
            pattern.method(),
        ));
    }
}

fn check_replaced_policies(options: &RouteOptions) {
    for lost in options.replaced_policies.iter().filter(|policy| makes_demands(policy)) {
        let names_same_route = |kept: &Policy| kept.pattern().as_str() == lost.pattern().as_str();
        if !options.policies.policies().any(names_same_route) {
            doubtful_option(&format!(
                "the policy `{}` has no effect, since a later call of `policies` replaced it; put \
                 all policies in one registry",
                lost.pattern(),
            ));
        }
    }
}

/// Warns of an unknown HTTP method in a pattern. It is not an error, because a server may define
/// its own methods.
fn check_methods(options: &RouteOptions) {
    let RouteOptions { protect, bind_user, bind_address, raw_bodies, books, no_books, .. } =
        options;
    let lists =
        [protect, bind_user, bind_address, raw_bodies, books, no_books, &options.keep_answers];
    let of_policies = (options.policies.policies())
        .flat_map(|policy| [policy.pattern()].into_iter().chain(policy.predecessor()));
    for pattern in lists.into_iter().flatten().chain(of_policies) {
        if !METHODS.contains(&pattern.method()) {
            doubtful_option(&format!(
                "the pattern `{pattern}` has the unknown method {}, and applies to no other; \
                 write * for any method",
                pattern.method(),
            ));
        }
    }
}

/// Warns if a parameter in a policy's pattern could stand for a public prefix. Only the
/// best-matching policy applies to a request, so an ambiguous pattern could displace another
/// policy.
fn check_parameters_in_place_of_prefixes(options: &RouteOptions) {
    let gateway = &options.gateway;
    for pattern in options.policies.policies().map(Policy::pattern) {
        let stands_for = |prefix: &&str| {
            !pattern.starts_with(prefix)
                && pattern.below(prefix).is_some_and(|bare| !pattern.includes(&bare))
        };
        if let Some(prefix) = gateway.prefixes().find(stands_for) {
            doubtful_option(&format!(
                "the policy `{pattern}` is applied both as it stands and with a parameter in \
                 place of the public prefix {prefix}; spell the prefix out to say which is meant"
            ));
        }
    }
}

/// Warns of rules on routes that `protect` leaves out. Rules are enforced only on requests that are
/// verified.
fn check_rules_are_protected(options: &RouteOptions, protected: &[Pattern]) {
    let route = |written| options.gateway.intended_reading(written);
    for policy in options.policies.policies().filter(|policy| makes_demands(policy)) {
        let route = route(policy.pattern());
        if !protected.iter().any(|pattern| pattern.includes(&route)) {
            doubtful_option(&format!(
                "the policy `{}` is not enforced where `protect` leaves its routes out; add them \
                 to `protect`, unless their handlers take `Verified`",
                policy.pattern(),
            ));
        }
    }
    // A wide pattern such as `* /*` is a common way to bind all protected routes. So warn only if a
    // pattern matches no protected route at all.
    for (option, list) in [
        ("bind_user", &options.bind_user),
        ("bind_address", &options.bind_address),
        ("keep_answers", &options.keep_answers),
    ] {
        for written in list {
            let route = route(written);
            if !protected.iter().any(|pattern| pattern.overlaps(&route)) {
                doubtful_option(&format!(
                    "{option}(`{written}`) is not enforced, since `protect` leaves its routes out; \
                     add them to `protect`, unless their handlers take `Verified`"
                ));
            }
        }
    }
}
