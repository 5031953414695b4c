//! The rules that apply to one route.

use ash_scope_policy::Policy;

/// The rules for one request. They are looked up once, and passed to each step of verification.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules<'table> {
    /// Whether the middleware verifies the request.
    pub(crate) is_protected: bool,
    pub(crate) policy: Option<&'table Policy>,
    pub(crate) binds_user: bool,
    pub(crate) binds_address: bool,
    pub(crate) takes_raw_bodies: bool,
    /// Whether a proof may cover a JSON body's exact bytes instead of its canonical form. This is
    /// off where raw bodies are allowed, because a proof for a raw body would then also pass for
    /// the same bytes sent as JSON.
    pub(crate) takes_exact_json: bool,
    pub(crate) takes_pages: bool,
    pub(crate) keeps_answer: bool,
    /// Whether a router may send this path to a route with stricter rules than these. Such a
    /// request is refused.
    pub(crate) dodges_stricter_rules: bool,
}

impl Rules<'_> {
    /// The rules for a path that cannot be normalized, so that its real rules are unknown. They
    /// mark the request for refusal. Its proof could otherwise pass, for example if the path is too
    /// long only with the added prefix.
    pub(super) const MALFORMED: Self = Self {
        is_protected: true,
        policy: None,
        binds_user: false,
        binds_address: false,
        takes_raw_bodies: false,
        takes_exact_json: false,
        takes_pages: false,
        keeps_answer: false,
        dodges_stricter_rules: true,
    };

    /// Combines the rules for an ambiguous path. `self` belongs to the route that the client
    /// signed, and `routed` to the route that a router may choose.
    pub(super) fn or_routed_as(self, routed: Self) -> Self {
        let dodges_policy = routed.policy.is_some_and(|policy| {
            makes_demands(policy) && !self.policy.is_some_and(|own| ask_the_same(own, policy))
        });
        Self {
            // Always verify an ambiguous path, because it is not known which handler it will reach.
            is_protected: true,
            takes_raw_bodies: self.takes_raw_bodies && routed.takes_raw_bodies,
            takes_exact_json: self.takes_exact_json && routed.takes_exact_json,
            takes_pages: self.takes_pages && routed.takes_pages,
            dodges_stricter_rules: self.dodges_stricter_rules
                || routed.dodges_stricter_rules
                || dodges_policy
                || (routed.binds_user && !self.binds_user)
                || (routed.binds_address && !self.binds_address),
            ..self
        }
    }
}

/// Whether a policy refuses some request that would pass without it.
pub(super) fn makes_demands(policy: &Policy) -> bool {
    policy.is_required() || policy.predecessor().is_some()
}

/// Whether two policies differ in nothing but their routes.
pub(super) fn ask_the_same(one: &Policy, other: &Policy) -> bool {
    let predecessor = |policy: &Policy| policy.predecessor().map(ToString::to_string);
    one.scope().fields().eq(other.scope().fields())
        && one.is_required() == other.is_required()
        && predecessor(one) == predecessor(other)
}

/// Whether this is a safe HTTP method. Such a request changes nothing, so a client can simply retry
/// it.
pub(super) fn is_safe(method: &str) -> bool {
    matches!(method, "GET" | "HEAD" | "OPTIONS")
}
