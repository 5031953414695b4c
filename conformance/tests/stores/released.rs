//! A server of each release and one of today share a store, as in a rolling upgrade.

use ash_conformance::harness::{
    Api, Call, Flavor, MySql, Pages, Postgres, Redis, ReferenceServer, repository, wait_until,
};
use ash_core::answer::AnswerKey;
use ash_core::{Binding, Body, Context, Request, Timestamp};
use ash_store::{KeptAnswer, UnixMillis};
use serde_json::json;

use crate::contract::assert_one_copy_wins;
use crate::{LIFETIME, block_on, echo, server, sqlite};

const FIRST_RELEASE: &str = "released-server";
const RELEASE_WITH_BOOKS: &str = "released-server-38a460e";
const RELEASE_WITH_ANSWERS: &str = "released-server-d84d21c";
const ANSWER_FLAGS: &[&str] = &["--books", "--answers", "--bind-header", "x-tenant"];

fn released_server(release: &str, framework: &str, store: &str) -> ReferenceServer {
    let program = repository().join("target/debug/examples").join(release);
    assert!(program.exists(), "run .ci/released to build {}", program.display());
    let mut args = vec!["--framework", framework, "--store", store];
    match release {
        RELEASE_WITH_BOOKS => args.push("--books"),
        RELEASE_WITH_ANSWERS => args.extend(ANSWER_FLAGS),
        _ => {}
    }
    ReferenceServer::start(program.to_str().unwrap(), &args, &[])
}

fn share(url: &str) {
    // The release makes the store, and has issued a context before today's server starts.
    let old = released_server(FIRST_RELEASE, "axum", url);
    let from_before = old.api.sign(echo());
    let new = server("actix", url);
    new.api.send(&from_before).ok();

    for (issuer, other) in [(old.api, new.api), (new.api, old.api)] {
        contexts_cross(issuer, other);
        chains_cross(issuer, other);
    }
    the_release_accepts_nothing_of_a_book(old.api, new.api);

    let with_books = released_server(RELEASE_WITH_BOOKS, "axum", url);
    for (issuer, other) in [(with_books.api, new.api), (new.api, with_books.api)] {
        contexts_cross(issuer, other);
        chains_cross(issuer, other);
        pages_cross(issuer, other);
    }
    for release in [old.api, with_books.api] {
        an_answer_changes_nothing_for(release, url);
    }
    share_with_answers(url);

    // The upgrade is rolled back.
    let (unspent, spent) = (new.api.sign(echo()), new.api.sign(echo()));
    new.api.send(&spent).ok();
    drop((old, new));
    let old = released_server(FIRST_RELEASE, "actix", url);
    old.api.send(&unspent).ok();
    old.api.send(&spent).refused(452, "used");
}

fn share_with_answers(url: &str) {
    let old = released_server(RELEASE_WITH_ANSWERS, "axum", url);
    let args = [&["--framework", "actix", "--store", url], ANSWER_FLAGS].concat();
    let new = ReferenceServer::start(env!("CARGO_BIN_EXE_reference-server"), &args, &[]);
    for (issuer, other) in [(old.api, new.api), (new.api, old.api)] {
        contexts_cross(issuer, other);
        chains_cross(issuer, other);
        pages_cross(issuer, other);
        bound_headers_cross(issuer, other);
        answers_cross(issuer, other);
    }
}

fn contexts_cross(issuer: Api, other: Api) {
    let signed = issuer.sign(echo());
    other.send(&signed).ok();
    issuer.send(&signed).refused(452, "used");
    assert_one_copy_wins(&[issuer, other], &issuer.sign(echo()));

    let as_user = |call: Call, user| call.header("x-demo-user", user);
    let me = echo().target("/api/me");
    let bound = issuer.send(&as_user(me.context_request(), "kim")).context();
    other.send(&as_user(me.clone(), "lee").signed(&bound)).refused(461, "another user");
    other.send(&as_user(me, "kim").signed(&bound)).ok();
}

fn pages_cross(issuer: Api, other: Api) {
    let pages = Pages::fetch(issuer);
    let signed = pages.sign(echo(), 0);
    other.send(&signed).ok();
    issuer.send(&signed).refused(452, "used");
    assert_one_copy_wins(&[issuer, other], &pages.sign(echo(), 1));
}

fn bound_headers_cross(issuer: Api, other: Api) {
    let of_tenant = |call: Call, tenant| call.header("x-tenant", tenant);
    let pages = Pages::fetch_with(issuer, &of_tenant(Pages::request(), "north"));
    for (number, (tenant, status)) in (0..).zip([("north", 200), ("south", 461)]) {
        let context = issuer.send(&of_tenant(echo().context_request(), "north")).context();
        for signed in [echo().signed(&context), pages.sign(echo(), number)] {
            assert_eq!(other.send(&of_tenant(signed, tenant)).status, status, "{tenant}");
        }
    }
}

/// One server runs a call, and the other gives its answer to a later copy.
fn answers_cross(runner: Api, other: Api) {
    for context in [runner.context(&echo()), Pages::fetch(runner).context(&echo(), 0)] {
        let signed = echo().signed(&context);
        let response = runner.send(&signed).ok();
        let mut sealed = None;
        wait_until("the answer is kept", || {
            let refusal = other.send(&signed).refused(452, "used").json();
            sealed = refusal["answer"].as_str().map(|text| text.parse().unwrap());
            sealed.is_some()
        });

        let request = Request::new("POST", "/api/echo").body(Body::Json(&signed.body));
        let signature = context.sign(&request, Timestamp::now()).unwrap();
        let answer = AnswerKey::for_signature(&context, &signature).open(&sealed.unwrap()).unwrap();
        assert_eq!((answer.status, answer.body), (200, Some(response.text().into_bytes())));
    }
}

fn an_answer_changes_nothing_for(release: Api, url: &str) {
    let (context, now) = (release.context(&echo()), UnixMillis::now());
    let sealed = "sealed".parse().unwrap();
    let answer = KeptAnswer::new(context.id().clone(), sealed, now, now + LIFETIME);
    block_on(async { ash_store::connect(url).await.unwrap().keep_answer(answer).await.unwrap() });
    let signed = echo().signed(&context);
    release.send(&signed).ok();
    release.send(&signed).refused(452, "used");
    let names_the_answer = signed.header("x-ash-context-id", &format!("answer:{}", context.id()));
    assert_eq!(release.send(&names_the_answer).status, 485);
}

fn ask_after(previous: &Call, path: &str) -> Call {
    let previous = previous.get("x-ash-context-id");
    let asked = json!({ "method": "POST", "path": path, "previousContextId": previous });
    echo().context_request().body(asked.to_string())
}

fn chains_cross(first: Api, second: Api) {
    let order = first.sign(echo().target("/api/orders"));
    first.send(&order).ok();
    let [checkout, rival] = [second, first].map(|issuer| {
        let context = issuer.send(&ask_after(&order, "/api/checkout")).context();
        echo().target("/api/checkout").signed(&context.after(order.proof().chain_hash()))
    });
    first.send(&checkout).ok();
    second.send(&rival).refused(474, "");
}

fn the_release_accepts_nothing_of_a_book(old: Api, new: Api) {
    let context_alone = old.send(&Pages::request()).ok();
    assert!(Pages::read(&context_alone.json()).is_none());
    new.send(&echo().signed(&context_alone.context())).ok();

    let pages = Pages::fetch(new);
    let [spent, unspent] = [0, 1].map(|number| pages.sign(echo(), number));
    new.send(&spent).ok();
    let book_as_context = echo().signed(&Context::new(
        pages.id.as_str().parse().unwrap(),
        pages.key.expose().parse().unwrap(),
        Binding::new("POST", "/api/echo", "").unwrap(),
    ));
    for call in [&spent, &unspent, &book_as_context] {
        for answer in [old.send(call), old.send(&ask_after(call, "/api/echo"))] {
            assert!((450..500).contains(&answer.status), "{} {}", answer.status, answer.text());
        }
    }
    new.send(&spent).refused(452, "used");
    new.send(&unspent).ok();
}

#[test]
#[ignore = "needs redis-server and .ci/released"]
fn on_redis() {
    share(&Redis::start("").url());
}

#[test]
#[ignore = "needs PostgreSQL and .ci/released"]
fn on_postgres() {
    share(&Postgres::start().url());
}

on_mysql_and_mariadb!(
    on_mysql,
    "needs .ci/mysql and .ci/released",
    "needs MariaDB and .ci/released"
);
fn on_mysql(flavor: Flavor) {
    share(&MySql::start(flavor).url());
}

#[test]
#[ignore = "needs .ci/released"]
fn on_sqlite() {
    share(&sqlite().1);
}
