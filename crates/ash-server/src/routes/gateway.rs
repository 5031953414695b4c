//! What a gateway does to a URL between the client and the application.
//!
//! The client signs a *public* path, such as `/v1/orders`. The gateway may strip a public prefix
//! (`/v1`) and add one of its own (`/api`), which gives the *local* path `/api/orders`.

use std::borrow::Cow;

use ash_scope_policy::Pattern;

/// How a gateway rewrites URLs. Each prefix is a normalized path without a trailing slash, and the
/// empty string means no prefix.
#[derive(Debug)]
pub(crate) struct Gateway {
    /// The prefixes that the gateway strips. The list has at least one entry.
    pub(crate) public_prefixes: Vec<String>,
    pub(crate) added_prefix: String,
    /// Whether the gateway writes a space in a query as `+`.
    pub(crate) plus_is_space: bool,
}

impl Default for Gateway {
    fn default() -> Self {
        Self {
            public_prefixes: vec![String::new()],
            added_prefix: String::new(),
            plus_is_space: false,
        }
    }
}

impl Gateway {
    /// Finds the public prefix that the gateway strips from this path.
    ///
    /// The longest match wins, so that each public path has exactly one local path. Otherwise one
    /// signed request could be steered to either of two handlers. If no prefix matches, this
    /// returns the first, and the path then fails to match any request.
    pub(crate) fn public_prefix_of(&self, public_path: &str) -> &str {
        let matching = self.prefixes().filter(|prefix| below(prefix, public_path).is_some());
        matching.max_by_key(|prefix| prefix.len()).or(self.prefixes().next()).unwrap_or_default()
    }

    /// Whether `prefix` is the one that the gateway strips from this path.
    pub(crate) fn strips(&self, prefix: &str, public_path: &str) -> bool {
        below(prefix, self.public_prefix_of(public_path)).is_some_and(str::is_empty)
    }

    /// The path that the application receives for a public one.
    pub(crate) fn local_path<'p>(&self, public_path: &'p str) -> Cow<'p, str> {
        let rest = below(self.public_prefix_of(public_path), public_path);
        join(&self.added_prefix, rest.unwrap_or(public_path).trim_end_matches('/'))
    }

    /// The path that a client under this public prefix asked for. `None` if the local path lacks
    /// the added prefix, and so did not come through the gateway.
    pub(crate) fn public_path<'p>(&self, prefix: &str, local: &'p str) -> Option<Cow<'p, str>> {
        // Leave a target that is not a path unchanged, such as the `*` of `OPTIONS *`. A later
        // check refuses it with the right reason.
        if !local.starts_with('/') {
            return Some(local.into());
        }
        Some(join(prefix, below(&self.added_prefix, local)?))
    }

    /// The longest prefix, public or added, that a pattern starts with.
    pub(super) fn prefix_spelt_in(&self, pattern: &Pattern) -> Option<&str> {
        let prefixes = self.prefixes().chain([self.added_prefix.as_str()]);
        let spelt = prefixes.filter(|prefix| !prefix.is_empty() && pattern.starts_with(prefix));
        spelt.max_by_key(|prefix| prefix.len())
    }

    /// The local routes that a pattern most likely means.
    pub(super) fn intended_reading(&self, pattern: &Pattern) -> Pattern {
        let bare = self.prefix_spelt_in(pattern).and_then(|prefix| pattern.below(prefix));
        bare.as_ref().unwrap_or(pattern).under(&self.added_prefix)
    }

    /// All the local routes that a pattern can mean, the intended ones among them.
    pub(super) fn possible_readings(&self, pattern: &Pattern) -> impl Iterator<Item = Pattern> {
        let as_public = self.prefixes().filter_map(|prefix| pattern.below(prefix));
        let (as_local, as_bare) = (pattern.under(""), pattern.under(&self.added_prefix));
        as_public.map(|bare| bare.under(&self.added_prefix)).chain([as_local, as_bare])
    }

    /// Converts a local pattern to the paths that a client under `prefix` uses. Returns `None` if
    /// no client can reach its routes.
    pub(super) fn public_pattern(&self, local: &Pattern, prefix: &str) -> Option<Pattern> {
        Some(local.below(&self.added_prefix)?.under(prefix))
    }

    /// The longer public prefixes that start with `outer`, such as `/v1/admin` for `/v1`.
    pub(super) fn prefixes_inside(&self, outer: &str) -> impl Iterator<Item = &str> {
        self.prefixes().filter(move |inner| *inner != outer && below(outer, inner).is_some())
    }

    pub(super) fn prefixes(&self) -> impl Iterator<Item = &str> {
        self.public_prefixes.iter().map(String::as_str)
    }
}

/// Strips `prefix` from `path`, only at a segment boundary. The rest is empty or starts with `/`.
fn below<'p>(prefix: &str, path: &'p str) -> Option<&'p str> {
    // Most servers have no prefix. An empty `String` points at no memory, and on processors with
    // AVX-512 comparing it costs far more than comparing real text.
    let rest = if prefix.is_empty() { path } else { path.strip_prefix(prefix)? };
    (rest.is_empty() || rest.starts_with('/')).then_some(rest)
}

fn join<'p>(prefix: &str, rest: &'p str) -> Cow<'p, str> {
    match (prefix, rest) {
        ("", "") => "/".into(),
        ("", rest) => rest.into(),
        (prefix, rest) => [prefix, rest].concat().into(),
    }
}
