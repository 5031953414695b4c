//! The options that name routes.

use ash_scope_policy::{Pattern, Registry};

use super::Builder;
use crate::adapter::Adapter;
use crate::config_error::ConfigError;
use crate::request::bound_headers::can_be_bound;
use crate::routes::RouteOptions;

/// # Routes
///
/// These options name routes by a [`Pattern`], such as `POST /api/orders/:id` or `* /api/*`. Call
/// an option again to add another pattern.
///
/// A pattern is matched against the full path, so it must include the prefix of any `nest` or
/// `scope`. If a layer inside ASH rewrites the path, patterns see the path before that rewrite.
impl<A: Adapter> Builder<A> {
    /// Sets the routes' policies. A policy can limit a proof to some JSON fields (a *scope*), or
    /// require that a request follows one to another route (a *chain*).
    ///
    /// A second call replaces the earlier policies, so put them all in one registry.
    pub fn policies(mut self, policies: Registry) -> Self {
        let replaced = std::mem::replace(&mut self.routes.policies, policies);
        self.routes.replaced_policies.extend(replaced.policies().cloned());
        self
    }

    /// Limits the middleware to routes that match a pattern, such as `* /api/*`. Without it, every
    /// request that reaches the middleware is verified.
    pub fn protect(self, pattern: &str) -> Self {
        self.add_pattern(pattern, |routes| &mut routes.protect)
    }

    /// On matching routes, accepts a context only from the [user](Self::user) that it was issued to.
    pub fn bind_user(self, pattern: &str) -> Self {
        self.add_pattern(pattern, |routes| &mut routes.bind_user)
    }

    /// On matching routes, accepts a context only from the address that it was issued to.
    pub fn bind_address(self, pattern: &str) -> Self {
        self.add_pattern(pattern, |routes| &mut routes.bind_address)
    }

    /// Ties each context and book to the values that these headers had when it was issued. A
    /// request with other values is refused, on every route. A header that was absent must stay
    /// absent. Only a hash of the values is stored.
    ///
    /// ```
    /// # fn example<A: ash_server::adapter::Adapter>(builder: ash_server::Builder<A>) {
    /// let builder = builder.bind_headers(["x-tenant", "host"]);
    /// # }
    /// ```
    ///
    /// If you run several instances, upgrade all of them before you turn this on.
    pub fn bind_headers(mut self, names: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let names =
            Vec::from_iter(names.into_iter().map(|name| name.as_ref().trim().to_ascii_lowercase()));
        let unfit = names.iter().find(|name| !can_be_bound(name)).cloned();
        self.settings.bound_headers.extend(names);
        self.note(unfit.map_or(Ok(()), |name| Err(ConfigError::UnbindableHeader { name })))
    }

    /// On matching routes, accepts bodies that are neither JSON nor forms, and hashes them byte
    /// for byte.
    pub fn allow_raw_bodies_on(self, pattern: &str) -> Self {
        self.add_pattern(pattern, |routes| &mut routes.raw_bodies)
    }

    /// Like [`allow_raw_bodies_on`](Self::allow_raw_bodies_on), for every route.
    pub fn allow_raw_bodies(self) -> Self {
        self.allow_raw_bodies_on("* /*")
    }

    /// Turns on books for matching routes. A *book* is a batch of 1,024 contexts, called *pages*. A
    /// client fetches the book once and derives its pages itself. Each call then takes one round
    /// trip and one store operation.
    ///
    /// Some routes never accept pages: those whose policy has fields or `must_follow`, and those
    /// that a `must_follow` names. All other rules apply to pages as they do to contexts. For
    /// example, [`on_issue`](Self::on_issue) runs for each request that is signed with a page.
    ///
    /// If you run several instances, upgrade all of them before you turn this on.
    ///
    /// ```
    /// # fn example<A: ash_server::adapter::Adapter>(builder: ash_server::Builder<A>) {
    /// let builder = builder.books("* /api/*").no_books("DELETE /api/account");
    /// # }
    /// ```
    pub fn books(self, pattern: &str) -> Self {
        self.add_pattern(pattern, |routes| &mut routes.books)
    }

    /// Leaves matching routes out of [books](Self::books), so that each call needs its own context.
    pub fn no_books(self, pattern: &str) -> Self {
        self.add_pattern(pattern, |routes| &mut routes.no_books)
    }

    /// Sets the path of the context route, as the application receives it. The default is
    /// [`/ash/context`](crate::CONTEXT_PATH).
    pub fn context_path(mut self, path: &str) -> Self {
        // Routers treat some other characters as syntax, and may panic on them.
        let is_plain = |segment: &str| {
            !matches!(segment, "" | "." | "..")
                && segment.chars().all(|c| c.is_ascii_alphanumeric() || "-._~".contains(c))
        };
        let is_valid = path.strip_prefix('/').is_some_and(|rest| rest.split('/').all(is_plain));
        // The path is leaked because `Server::mount_context_route` returns a `&'static str`.
        self.settings.context_path = path.to_owned().leak();
        self.check(is_valid, "context_path", "a path of letters, digits and -._~, such as /context")
    }

    pub(super) fn add_pattern(
        mut self,
        pattern: &str,
        list: fn(&mut RouteOptions) -> &mut Vec<Pattern>,
    ) -> Self {
        let added = pattern.parse().map(|pattern| list(&mut self.routes).push(pattern));
        self.note(added.map_err(ConfigError::Pattern))
    }
}
