//! Every method with every kind of ending, over real sockets and with reqwest's real gzip: for a
//! bare client and under the manual's layers, with the first answer spoilt and not.
//!
//! `conformance/web/matrix.test.js` does the same for the JavaScript module.

mod server;

use std::collections::HashMap;
use std::time::Duration;

use ash_client::{CallEnding, Client, may_have_run};
use futures_util::{StreamExt, stream};
use http::{Extensions, HeaderMap, Method, StatusCode};
use reqwest::{Request, RequestBuilder, Response};
use reqwest_middleware::{ClientWithMiddleware, Middleware, Next};
use reqwest_retry::policies::ExponentialBackoff;

use crate::recipe::as_documented::api_client;
use crate::serve;
use server::Run;

const READS: [Method; 3] = [Method::GET, Method::HEAD, Method::OPTIONS];
const WRITES: [Method; 4] = [Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
const FAULTS: [&str; 4] = ["none", "lost", "cut", "timeout"];
const CELLS_AT_ONCE: usize = 32;

enum Caller {
    Plain(reqwest::Client),
    Bare(Client),
    Layered(ClientWithMiddleware),
}

#[derive(Debug)]
struct Cell<'a> {
    id: String,
    method: Method,
    ending: &'a str,
    area: &'static str,
    fault: &'static str,
}

/// What a caller got, with the cell's own id and area taken out.
#[derive(Debug)]
struct Outcome {
    /// Absent after an error, be it in the call or in reading its body.
    seen: Option<Seen>,
    may_have_run: bool,
}

#[derive(Debug, PartialEq)]
struct Seen {
    status: StatusCode,
    url: String,
    headers: [Option<String>; 3],
    body: String,
}

impl Seen {
    fn is_handlers(&self) -> bool {
        self.headers[0].is_some()
    }
}

impl Cell<'_> {
    fn prefix(&self) -> String {
        format!("/{}/{}/{}/", self.area, self.fault, self.id)
    }

    fn request(&self, http: &reqwest::Client, origin: &str) -> RequestBuilder {
        let url = format!("{origin}{}{}", self.prefix(), self.ending);
        let request = http.request(self.method.clone(), url);
        if self.is_write() { request.json(&[&self.id]) } else { request }
    }

    fn is_write(&self) -> bool {
        WRITES.contains(&self.method)
    }

    /// Whether the caller must get the handler's answer, as plain reqwest does with no fault.
    fn must_get_answer(&self) -> bool {
        let own = self.ending.split('/').next().unwrap();
        let is_kept_whole = ["empty", "short", "compressed"].iter().any(|body| own.ends_with(body));
        self.fault == "none" || (self.area == "kept" && self.is_write() && is_kept_whole)
    }

    async fn observe(&self, result: Result<Response, impl CallEnding>) -> Outcome {
        let response = match result {
            Ok(response) => response,
            Err(error) => return Outcome { seen: None, may_have_run: may_have_run(&error) },
        };
        let general = |text: &str| text.replace(&self.prefix(), "/").replace(&self.id, "ID");
        let header =
            |headers: &HeaderMap, name| Some(general(headers.get(name)?.to_str().unwrap()));
        let (status, url) = (response.status(), general(response.url().path()));
        let headers =
            ["x-id", "content-type", "location"].map(|name| header(response.headers(), name));
        let verdict = may_have_run(&response);
        match response.text().await {
            Ok(body) => {
                let body = general(&body).replace(&"x".repeat(1000), "…");
                Outcome { seen: Some(Seen { status, url, headers, body }), may_have_run: verdict }
            }
            Err(error) => Outcome { seen: None, may_have_run: may_have_run(&error) },
        }
    }
}

impl Caller {
    async fn call(&self, cell: &Cell<'_>, http: &reqwest::Client, origin: &str) -> Outcome {
        let request = cell.request(http, origin);
        match self {
            Self::Plain(http) => cell.observe(http.execute(request.build().unwrap()).await).await,
            Self::Bare(client) => cell.observe(client.fetch(request).await).await,
            Self::Layered(client) => {
                cell.observe(client.execute(request.build().unwrap()).await).await
            }
        }
    }

    /// A handler that answers 401 asks to be called again, and the sign-in layer does that.
    fn allowed_runs(&self, ending: &str) -> usize {
        if matches!(self, Self::Layered(_)) && ending.starts_with("401") { 2 } else { 1 }
    }
}

/// Tries again after a 401, as if with a new token.
struct SignIn;

#[ash_store::async_trait]
impl Middleware for SignIn {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        let response = next.clone().run(request.try_clone().unwrap(), extensions).await?;
        if response.status() != StatusCode::UNAUTHORIZED {
            return Ok(response);
        }
        next.run(request, extensions).await
    }
}

fn http() -> reqwest::ClientBuilder {
    ash_conformance::harness::install_tls();
    reqwest::Client::builder().no_proxy().gzip(true)
}

fn cells<'a>(endings: &'a [String], area: &'static str, fault: &'static str) -> Vec<Cell<'a>> {
    let methods = READS.into_iter().chain(WRITES);
    let pairs =
        methods.flat_map(|method| endings.iter().map(move |ending| (method.clone(), ending)));
    let cell = |(number, (method, ending)): (usize, (Method, &'a String))| Cell {
        id: format!("{area}{fault}{number}"),
        method,
        ending,
        area,
        fault,
    };
    pairs.enumerate().map(cell).collect()
}

/// The first rule that the cell broke.
fn broken_rule(
    caller: &Caller,
    cell: &Cell<'_>,
    [ours, plain]: [&Outcome; 2],
    runs: &[Run],
) -> Option<&'static str> {
    let is_handlers = ours.seen.as_ref().is_some_and(Seen::is_handlers);
    let is_success = ours.seen.as_ref().is_some_and(|seen| seen.status.is_success());
    // No whole answer exists where the handler's own body breaks off.
    let must_get_answer = cell.must_get_answer() && plain.seen.is_some();
    let rules = [
        ("the call reaches its handler", !runs.is_empty()),
        (
            "no redirect is followed",
            runs.iter().all(|run| run.ending == cell.ending && run.method == cell.method.as_str()),
        ),
        ("a write runs once", !cell.is_write() || runs.len() <= caller.allowed_runs(cell.ending)),
        ("\"did not run\" means no run", ours.may_have_run),
        (
            "the caller gets what reqwest gives",
            !(must_get_answer || is_handlers || is_success) || ours.seen == plain.seen,
        ),
    ];
    rules.into_iter().find(|(_, holds)| !holds).map(|(name, _)| name)
}

async fn check(caller: Caller) {
    let origin = serve(server::routes()).await;
    // The clients follow no redirects, so neither does the one that they are compared with.
    let http = http().redirect(reqwest::redirect::Policy::none()).build().unwrap();
    let get = async |path| http.get(format!("{origin}{path}")).send().await.unwrap();
    let endings: Vec<String> = get("/endings").await.json().await.unwrap();
    let call_all = async |caller: &Caller, cells: &[Cell<'_>]| {
        let calls = stream::iter(cells).map(|cell| caller.call(cell, &http, &origin));
        calls.buffered(CELLS_AT_ONCE).collect::<Vec<_>>().await
    };
    let plain = call_all(&Caller::Plain(http.clone()), &cells(&endings, "plain", "none")).await;

    let groups = ["kept", "unkept"].map(|area| FAULTS.map(|fault| cells(&endings, area, fault)));
    let cells: Vec<_> = groups.into_iter().flatten().flatten().collect();
    let outcomes = call_all(&caller, &cells).await;
    let runs: HashMap<String, Vec<Run>> = get("/runs").await.json().await.unwrap();

    let mut failures = Vec::new();
    for ((cell, ours), plain) in cells.iter().zip(&outcomes).zip(plain.iter().cycle()) {
        let runs = runs.get(&cell.id).map_or(&[][..], Vec::as_slice);
        if let Some(rule) = broken_rule(&caller, cell, [ours, plain], runs) {
            failures.push(format!("{rule}: {cell:?} ran {} times: {ours:?}", runs.len()));
        }
    }
    println!("{} cells", cells.len());
    assert!(failures.is_empty(), "{} cells failed:\n{}", failures.len(), failures.join("\n"));
}

#[tokio::test]
async fn every_method_and_ending_holds_for_a_bare_client() {
    check(Caller::Bare(Client::new(http()).unwrap())).await;
}

#[tokio::test]
async fn every_method_and_ending_holds_under_the_manuals_layers() {
    let soon = Duration::from_millis(1);
    let backoff = ExponentialBackoff::builder().retry_bounds(soon, soon).build_with_max_retries(2);
    check(Caller::Layered(api_client(http(), backoff, SignIn).unwrap())).await;
}
