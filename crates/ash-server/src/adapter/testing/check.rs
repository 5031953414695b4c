//! `check_routes`, which tests an application's routes against the server's rules.

use std::fmt;

use ash_core::Binding;

use super::probe::{Probe, Sighting};
use crate::adapter::Adapter;
use crate::adapter::server::Server;
use crate::routes::RouteRules;

/// A method that no route uses. A request with it passes through the middleware around a path, but
/// reaches a handler only if that handler accepts any method.
const UNROUTED_METHOD: &str = "ASHPROBE";

/// The list of routes for `Ash::check_routes` to test. A plain array of routes converts into it.
///
/// Write each route as `METHOD /path`, with the prefix of any `nest` or `scope`, and with a value
/// for each parameter. If the route's policy has fields, add a sample JSON body after the path.
///
/// ```
/// let routes = ash_server::RouteCheck::new(["DELETE /api/orders/7", r#"POST /api/pay {"amount":5}"#])
///     .header("authorization", "Bearer of-a-test-user");
/// ```
///
/// The check never runs a handler that ASH protects. It also avoids running an unprotected one: it
/// first tries each path with a method that no route uses, and its requests have a body that cannot
/// be read. An unprotected handler can still run if it reads no body, and either accepts any method
/// or shares its path with a protected handler.
#[derive(Clone, Debug)]
#[must_use]
pub struct RouteCheck {
    routes: Vec<ListedRoute>,
    headers: Vec<(String, String)>,
}

#[derive(Clone, Debug)]
struct ListedRoute {
    line: String,
    is_protected_alone: bool,
}

impl RouteCheck {
    /// Lists routes that should pass through the middleware.
    pub fn new(routes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { routes: Vec::new(), headers: Vec::new() }.add(routes, false)
    }

    /// Adds routes that are protected individually: by the `Verified` extractor, or by middleware
    /// around a single method. If such a route turns out to be unprotected, the check may run its
    /// handler.
    pub fn protected_alone(self, routes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.add(routes, true)
    }

    /// Sends a header with each request, to get past the authentication in front of ASH.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    fn add(mut self, lines: impl IntoIterator<Item = impl Into<String>>, alone: bool) -> Self {
        let route = |line: String| ListedRoute { line, is_protected_alone: alone };
        self.routes.extend(lines.into_iter().map(Into::into).map(route));
        self
    }
}

impl<S: Into<String>, const N: usize> From<[S; N]> for RouteCheck {
    fn from(routes: [S; N]) -> Self {
        Self::new(routes)
    }
}

/// The problems that `Ash::check_routes` found. Its `Debug` output is the same as `Display`, so
/// that `unwrap` prints a readable list.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("ASH does not protect the routes as meant:\n- {}", .0.join("\n- "))]
pub struct RouteCheckError(Vec<String>);

impl fmt::Debug for RouteCheckError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl<A: Adapter> Server<A> {
    /// For adapters: implements `Ash::check_routes`. `send` must send a probe through the
    /// application, and return the response's status or an error message.
    pub async fn check_routes(
        &self,
        check: RouteCheck,
        mut send: impl AsyncFnMut(Probe) -> Result<u16, String>,
    ) -> Result<(), RouteCheckError> {
        let (mut problems, mut reached) = (Vec::new(), Vec::new());
        for route in &check.routes {
            let checked = self.check_route(route, &check.headers, &mut reached, &mut send).await;
            problems.extend(checked.err().map(|problem| format!("{}: {problem}", route.line)));
        }
        for rule in &self.0.state.routes.written.0 {
            // If no route reached ASH, every rule would be reported here. The problems above
            // already say why.
            if !reached.is_empty() && !reached.iter().any(|route| rule.matches(route)) {
                problems.push(format!(
                    "{rule} matches none of the routes that reach ASH; check its spelling, and \
                     that it includes the prefix of any `nest` or `scope`"
                ));
            }
        }
        if check.routes.is_empty() {
            problems.push("the list of routes is empty".to_owned());
        }
        if problems.is_empty() { Ok(()) } else { Err(RouteCheckError(problems)) }
    }

    /// Checks one route. If its probe reaches the server, adds it to `reached` with the path that
    /// the server saw.
    async fn check_route(
        &self,
        route: &ListedRoute,
        headers: &[(String, String)],
        reached: &mut Vec<Binding>,
        send: &mut impl AsyncFnMut(Probe) -> Result<u16, String>,
    ) -> Result<(), String> {
        let (method, rest) = route.line.trim().split_once(' ').unwrap_or_default();
        let (uri, sample) =
            rest.trim().split_once(char::is_whitespace).unwrap_or((rest.trim(), ""));
        if !uri.starts_with('/') || method == "*" {
            return Err(
                "write a route as one method and one path, such as POST /api/orders/7".into()
            );
        }
        let method = method.to_ascii_uppercase();
        let probe = |method: &str| Probe {
            method: method.to_owned(),
            uri: uri.to_owned(),
            headers: headers.to_vec(),
        };
        if !route.is_protected_alone {
            self.follow(probe(UNROUTED_METHOD), send).await?;
        }
        let sighting = self.follow(probe(&method), send).await?;

        let (Sighting::Middleware { path, .. } | Sighting::Extractor { path }) = &sighting;
        reached.push(Binding::new(&method, path, "").map_err(|error| error.message().to_owned())?);
        let rules = self.rules_for(&method, path);
        check_is_verified(&sighting, &rules)?;
        check_sample(sample, &rules)
    }

    async fn follow(
        &self,
        mut probe: Probe,
        send: &mut impl AsyncFnMut(Probe) -> Result<u16, String>,
    ) -> Result<Sighting, String> {
        let token = self.0.probes.start(&mut probe).map_err(|error| error.to_string())?;
        let status = send(probe).await;
        self.0.probes.finish(&token).ok_or_else(|| match status {
            Ok(status @ (401 | 403 | 300..=399)) => format!(
                "it was answered with {status} before it reached ASH; give the check a test \
                 user's credentials with `RouteCheck::header`"
            ),
            Ok(status) => format!(
                "it does not pass through this server's middleware (the answer was {status}); add \
                 the route before the layer or inside the wrapped scope, or list it under \
                 `RouteCheck::protected_alone` if it is protected by itself"
            ),
            Err(why) => format!("it did not reach ASH: {why}"),
        })
    }
}

fn check_is_verified(sighting: &Sighting, rules: &RouteRules) -> Result<(), &'static str> {
    match sighting {
        _ if rules.is_always_refused => Err("no proof is accepted for a path that is spelt so"),
        Sighting::Middleware { is_skipped: true, .. } => Err("the `skip` hook lets it past"),
        Sighting::Middleware { .. } if !rules.is_protected => Err("`protect` leaves it out"),
        Sighting::Extractor { .. } if rules.keeps_answer => {
            Err("it keeps answers, which only the middleware can do, but has only `Verified`")
        }
        _ => Ok(()),
    }
}

/// Checks that the sample body has every field of the policy. This is the only way to find a
/// misspelt field.
fn check_sample(sample: &str, rules: &RouteRules) -> Result<(), String> {
    if rules.scope.is_empty() {
        return Ok(());
    }
    if sample.is_empty() {
        return Err("its policy has fields, so put a sample of its JSON body after the path".into());
    }
    let fields = rules.scope.extract_strict(sample);
    fields
        .map(drop)
        .map_err(|error| format!("its sample does not fit its policy: {}", error.message()))
}
