//! Reconstructs the endpoint (method, path and query) that the client signed, from the one that the
//! application received.

use std::borrow::Cow;

use ash_core::{Binding, Error, ErrorCode, Mode, Request, Seen};

use super::arrival::Arrival;
use crate::request::Incoming;
use crate::response::Refusal;
use crate::routes::Gateway;

/// A request's method, path and query, as they were before the gateway rewrote them.
pub(super) struct Target<'r> {
    method: &'r str,
    path: Cow<'r, str>,
    query: Cow<'r, str>,
}

impl<'r> Target<'r> {
    /// Reconstructs the target of a request that the client sent under this public prefix.
    pub(super) fn under(
        arrival: Arrival<'r, impl Incoming>,
        prefix: &str,
    ) -> Result<Self, Refusal> {
        let gateway = &arrival.state.routes.gateway;
        let (path, query) = arrival.request.path_and_query();
        let path = gateway.public_path(prefix, path).ok_or_else(|| {
            let message = "the path does not start with the server's `added_prefix`";
            Refusal::new(ErrorCode::BindingMismatch, message)
        })?;
        let query = if gateway.plus_is_space { with_spaces(query) } else { query.into() };
        Ok(Self { method: arrival.request.method(), path, query })
    }

    /// Reconstructs a request's target. The endpoint that its context was issued for decides which
    /// public prefix applies.
    pub(super) fn for_context(
        arrival: Arrival<'r, impl Incoming>,
        issued_for: &Binding,
    ) -> Result<Self, Refusal> {
        let gateway = &arrival.state.routes.gateway;
        let mut target = Self::under(arrival, gateway.public_prefix_of(issued_for.path()))?;
        // Even with `plus_is_space`, the client may have signed a literal `+`. Keep the query as
        // received if that matches the context.
        let (_, as_received) = arrival.request.path_and_query();
        let was_rewritten = gateway.plus_is_space && as_received.contains('+');
        if was_rewritten && target.is(issued_for, as_received) {
            target.query = as_received.into();
        }
        Ok(target)
    }

    pub(super) fn request(&self) -> Request<'_> {
        Request::new(self.method, &self.path).query(&self.query)
    }

    /// The `seen` field of a refusal: the endpoint as the server saw it. It comes only from the
    /// request, so it reveals nothing about the endpoint that the context was issued for.
    pub(super) fn seen(&self) -> Option<Seen> {
        self.request().binding().ok().map(|binding| Seen::new(&binding, None))
    }

    /// Whether this method and path, with `query`, equal `endpoint`.
    fn is(&self, endpoint: &Binding, query: &str) -> bool {
        Binding::new(self.method, &self.path, query).is_ok_and(|binding| binding == *endpoint)
    }
}

fn with_spaces(query: &str) -> Cow<'_, str> {
    if query.contains('+') { query.replace('+', "%20").into() } else { query.into() }
}

/// Turns an error into a refusal. If the endpoint differs in a way that suggests a gateway, it adds
/// advice on which option to set.
pub(super) fn explain_mismatch(
    error: Error,
    gateway: &Gateway,
    target: &Target<'_>,
    issued_for: &Binding,
) -> Refusal {
    if !matches!(error.code(), ErrorCode::BindingMismatch | ErrorCode::ModeViolation) {
        return error.into();
    }
    let (signed, rebuilt) = (issued_for.path(), &*target.path);
    let has_prefix_on = |long: &str, short: &str| long.len() > short.len() && long.ends_with(short);
    let advice = if (issued_for.method(), target.method) == ("HEAD", "GET") {
        "a cache seems to turn HEAD into GET, so it must pass signed requests on as they are"
    } else if target.query.contains('+') && target.is(issued_for, &with_spaces(&target.query)) {
        "a gateway seems to write spaces as +, so the server needs `plus_is_space`"
    } else if has_prefix_on(signed, rebuilt) && gateway.added_prefix.is_empty() {
        "a gateway seems to strip a prefix, so the server needs `public_prefix`"
    } else if has_prefix_on(signed, rebuilt) {
        "if no gateway added the server's `added_prefix`, remove that option; if callers come by \
         several ways, list them in `public_prefixes`"
    } else if has_prefix_on(rebuilt, signed) && gateway.public_prefix_of(signed).is_empty() {
        "a gateway seems to add a prefix, so the server needs `added_prefix`"
    } else if has_prefix_on(rebuilt, signed) {
        "if no gateway stripped the server's `public_prefix`, remove that option; if callers also \
         come directly, list / in `public_prefixes`"
    } else {
        return error.into();
    };
    Refusal::from(error).advise(advice)
}

/// Refuses a path that could reach a different route from the one that was signed, for example
/// through dot segments. Strict mode has refused such paths earlier.
pub(super) fn check_routing(
    arrival: Arrival<'_, impl Incoming>,
    signed: &Binding,
) -> Result<(), Refusal> {
    let (path, _) = arrival.request.path_and_query();
    // With dot segments, a path can climb out of one prefix and into another.
    let climbs_out_of_prefix = Mode::Balanced.check_path(path).is_err()
        && Binding::new(signed.method(), path, "").is_ok_and(|local| {
            local.path() != arrival.state.routes.gateway.local_path(signed.path())
        });
    if arrival.rules.dodges_stricter_rules || climbs_out_of_prefix {
        return Err(Refusal::new(
            ErrorCode::Validation,
            "an empty segment, a dot segment, an encoded slash or its sheer length hides the path \
             from its route's rules",
        ));
    }
    Ok(())
}
