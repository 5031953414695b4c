//! What the table says about one route.

use ash_scope_policy::Policy;

/// A request looks these up once, and carries them through its verification.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules<'table> {
    /// Whether the middleware verifies the request.
    pub(crate) is_protected: bool,
    pub(crate) policy: Option<&'table Policy>,
    pub(crate) binds_user: bool,
    pub(crate) binds_address: bool,
    pub(crate) takes_raw_bodies: bool,
    /// Whether a proof may cover a JSON body's exact bytes. Never where a client may have signed
    /// those bytes as a raw body.
    pub(crate) takes_exact_json: bool,
    pub(crate) takes_pages: bool,
    pub(crate) keeps_answer: bool,
    /// The path is spelt so that a router may send it to a route with stricter rules than these.
    pub(crate) dodges_stricter_rules: bool,
}

impl Rules<'_> {
    /// For a path that has no normal form, whose rules are therefore unknown. Its signed form may
    /// still be valid, as when only an added prefix makes it too long, so it is marked for refusal.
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

    /// The rules for a path that is signed as this route, but that a router may send to `routed`.
    pub(super) fn or_routed_as(self, routed: Self) -> Self {
        let dodges_policy = routed.policy.is_some_and(|policy| {
            makes_demands(policy) && !self.policy.is_some_and(|own| ask_the_same(own, policy))
        });
        Self {
            // There is no telling which handler it will reach.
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

/// Whether a request with this method changes nothing, and so may be repeated.
pub(super) fn is_safe(method: &str) -> bool {
    matches!(method, "GET" | "HEAD" | "OPTIONS")
}
