//! Each check, and their order.

use std::time::Duration;

use ash_conformance::harness::Call;
use ash_core::{Context, ContextId, Nonce, Timestamp};
use ash_store::{MemoryStore, Record, Store, UnixMillis};

use crate::apps::{App, Fault, Faulty, Framework, ORDER, echo};

on_both_adapters!(
    a_request_is_accepted_once,
    fifty_copies_have_one_winner,
    the_header_rules_hold,
    optional_headers_must_agree,
    the_timestamp_must_be_fresh,
    the_context_must_be_known_and_live,
    a_context_can_expire_while_its_body_arrives,
    a_spent_context_is_never_called_expired,
    the_endpoint_must_be_the_contexts,
    the_proof_must_match,
    the_checks_come_in_order_and_before_the_body,
    a_failing_or_slow_store_is_an_opaque_500,
);

const ZEROS: &str = "0000000000000000000000000000000000000000000000000000000000000000";

fn counted() -> Call {
    echo().target("/app/counted")
}

fn a_request_is_accepted_once<F: Framework>() {
    let app = App::<F>::start();
    let signed = app.sign(counted());
    assert_eq!(app.send(&signed).ok().text(), ORDER);
    assert_eq!(app.send(&signed).refused(452, "already used").reason, "ASH_CTX_ALREADY_USED");
    assert_eq!(app.hits(), 1);
}

fn fifty_copies_have_one_winner<F: Framework>() {
    let app = App::<F>::start();
    // A large body is checked off the workers, which widens the race.
    let signed = app.sign(counted().json(format!("[{}0]", "1.5,".repeat(20_000))));
    let mut statuses = ash_conformance::harness::race(&[*app], &signed, 50);
    statuses.sort_unstable();
    assert_eq!(statuses, [&[200][..], &[452; 49]].concat());
    assert_eq!(app.hits(), 1);
}

fn the_header_rules_hold<F: Framework>() {
    let app = App::<F>::start();
    for name in ["x-ash-context-id", "x-ash-ts", "x-ash-proof"] {
        app.refuses(app.sign(counted()), |call| call.without(name), 483, name);
        app.refuses(app.sign(counted()), |call| call.header(name, "  "), 485, "empty");
    }
    for name in ["x-ash-context-id", "x-ash-ts", "x-ash-proof", "x-ash-body-hash"] {
        let twice = |call: Call| call.clone().also(&name.to_uppercase(), call.get(name).unwrap());
        app.refuses(app.sign(counted()), twice, 485, "more than once");
        app.refuses(app.sign(counted()), |call| call.header(name, "1,1"), 485, "comma");
        app.refuses(
            app.sign(counted()),
            |call| call.header(name, "1\t1"),
            485,
            "control character",
        );
        app.refuses(app.sign(counted()), |call| call.header(name, &"1".repeat(4097)), 485, "4096");
    }
    app.refuses(
        app.sign(counted()),
        |call| call.header("x-ash-context-id", "a|b"),
        485,
        "context id",
    );

    let mut padded = app.sign(counted());
    for (name, value) in &mut padded.headers {
        (*name, *value) = (name.to_uppercase(), format!(" \t{value} "));
    }
    app.send(&padded).ok();
}

fn optional_headers_must_agree<F: Framework>() {
    let app = App::<F>::start();
    for (name, status) in [
        ("x-ash-body-hash", 460),
        ("x-ash-nonce", 460),
        ("x-ash-scope-hash", 473),
        ("x-ash-chain-hash", 474),
    ] {
        app.refuses(app.sign(counted()), |call| call.header(name, ZEROS), status, name);
        app.refuses(app.sign(counted()), |call| call.header(name, "junk"), status, name);
        app.send(&app.sign(counted()).without(name)).ok();
    }
    let context = app.context(&counted());
    app.send(
        &counted().signed(&context).header("x-ash-nonce", &context.nonce().expose().to_uppercase()),
    )
    .ok();

    // The server signs with its own copy of the nonce, never the request's.
    let context = app.context(&counted());
    let forged =
        Context::new(context.id().clone(), ZEROS.parse().unwrap(), context.binding().clone());
    app.send(&counted().signed(&forged).header("x-ash-nonce", ZEROS)).refused(460, "x-ash-nonce");
}

fn the_timestamp_must_be_fresh<F: Framework>() {
    let at = |offset: i64| {
        Timestamp::from_secs(Timestamp::now().as_secs().strict_add_signed(offset)).unwrap()
    };
    let send =
        |app: &App<F>, offset| app.send(&counted().signed_at(&app.context(&counted()), at(offset)));

    let app = App::<F>::start();
    assert!(send(&app, -600).refused(482, "old").header("date").is_some());
    send(&app, 60).refused(482, "future");
    send(&app, -280).ok();
    send(&app, 25).ok();
    for malformed in ["abc", "-1", "01700000000", "1.5", "1700000000000", "99999999999999999999999"]
    {
        app.refuses(
            app.sign(counted()),
            |call| call.header("x-ash-ts", malformed),
            482,
            "timestamp",
        );
    }

    let minute = Duration::from_secs(60);
    let app = App::<F>::with(|builder| builder.max_age(minute).clock_skew(2 * minute));
    send(&app, -90).refused(482, "60 s");
    send(&app, 90).ok();
}

fn the_context_must_be_known_and_live<F: Framework>() {
    let app = App::<F>::start();
    let context = app.context(&counted());
    app.send(&counted().signed(&Context::generate(context.binding().clone()).unwrap()))
        .refused(450, "unknown");
    app.send(&counted().signed_at(&context, app.travel(301))).refused(451, "expired");
    app.send(&counted().signed_at(&context, app.travel(280))).ok();
}

fn a_context_can_expire_while_its_body_arrives<F: Framework>() {
    let app = App::<F>::start();
    app.expire_on_the_way(&app.sign(counted())).refused(451, "expired");
    assert_eq!(app.hits(), 0);
}

fn a_spent_context_is_never_called_expired<F: Framework>() {
    let app = App::<F>::start();
    let context = app.context(&counted());
    let signed = counted().signed(&context);
    // The copy is spent while the first request's body is on the way, and then the context expires.
    let late = app.expire_after(&signed, || drop(app.send(&signed).ok()));
    late.refused(452, "already used");
    app.send(&counted().signed_at(&context, app.travel(301))).refused(452, "already used");
}

fn the_endpoint_must_be_the_contexts<F: Framework>() {
    let app = App::<F>::start();
    let signed = || app.sign(counted().target("/app/a?x=1&y=2"));
    app.refuses(signed(), |call| call.target("/app/b?x=1&y=2"), 461, "path");
    app.refuses(signed(), |call| call.target("/app/a?x=1&y=3"), 461, "query");
    app.refuses(signed(), |call| call.target("/app/a"), 461, "query");
    app.refuses(signed(), |call| Call { method: "PUT".into(), ..call }, 461, "method");
    app.refuses(signed(), |call| call.target("/app/a%zz?x=1&y=2"), 485, "%25");
    app.refuses(signed(), |call| call.target("/app/a?x=%FF"), 484, "UTF-8");
    app.send(&signed().target("/app//%61/?y=%32&x=1")).ok();
    app.send(&signed().target("http://localhost/app/a?x=1&y=2")).ok();
}

fn the_proof_must_match<F: Framework>() {
    let app = App::<F>::start();
    let altered = ORDER.replace("129.95", "1.95");
    app.refuses(app.sign(counted()), |call| call.body(&altered), 460, "x-ash-body-hash");
    app.refuses(
        app.sign(counted()),
        |call| call.body(&altered).without("x-ash-body-hash"),
        460,
        "proof",
    );
    app.refuses(app.sign(counted()), |call| call.header("x-ash-proof", "junk"), 460, "hexadecimal");
    let shouted =
        |call: Call| call.clone().header("x-ash-proof", &call.proof().to_string().to_uppercase());
    app.refuses(app.sign(counted()), shouted, 460, "lower-case");
    let earlier = (Timestamp::now().as_secs() - 10).to_string();
    app.refuses(app.sign(counted()), |call| call.header("x-ash-ts", &earlier), 460, "proof");

    let id = |id: &str| format!(r#"{{"id":{id}}}"#);
    let signed = app.sign(counted().json(id("9007199254740992")));
    app.refuses(signed, |call| call.body(id("9007199254740993")), 460, "body");

    let context = app.context(&counted());
    let signed = counted().signed(&context);
    let answer =
        app.send(&signed.clone().header("x-ash-proof", ZEROS)).refused(460, "proof").text();
    assert!(
        !answer.contains(&signed.proof().to_string()) && !answer.contains(context.nonce().expose())
    );
}

fn the_checks_come_in_order_and_before_the_body<F: Framework>() {
    let app = App::<F>::start();
    let (spent, unspent) = (app.sign(counted()), app.sign(counted()));
    app.send(&spent).ok();

    // Each request has the faults of those before it, and a body that never comes.
    let call = app.sign(counted().target("/api/me")).header("content-length", "10").body("");
    app.send(&call).refused(461, "user");
    let call = call.target("/api/echo");
    app.send(&call).refused(461, "path");
    let call = call.header("x-ash-context-id", spent.get("x-ash-context-id").unwrap());
    app.send(&call).refused(452, "used");
    let call = call.header("x-ash-ts", &app.travel(301).to_string());
    app.send(&call).refused(452, "used");
    let call = call.header("x-ash-context-id", unspent.get("x-ash-context-id").unwrap());
    app.send(&call).refused(451, "expired");
    let call = call.header("x-ash-context-id", "unknown");
    app.send(&call).refused(450, "unknown");
    let call = call.header("x-ash-ts", "1");
    app.send(&call).refused(482, "old");
    app.send(&call.without("x-ash-proof")).refused(483, "x-ash-proof");
}

fn a_failing_or_slow_store_is_an_opaque_500<F: Framework>() {
    for fault in [Fault::SpendFails, Fault::SpendHangs] {
        let store = Faulty::new(fault);
        let app = App::<F>::on(store, |builder| builder.store_timeout(Duration::from_millis(50)));
        assert!(!app.sign_and_send(counted()).refused(500, "store").text().contains("db7"));
        assert_eq!(app.hits(), 0);
    }
    let store = Faulty::new(Fault::CountFails);
    let app = App::<F>::on(store, |builder| builder.rate_limit(10, Duration::from_secs(60)));
    app.send(&counted().context_request()).refused(500, "store");

    // A record with a condition that this release does not know.
    let (store, now) = (MemoryStore::new(), UnixMillis::now());
    let app = App::<F>::on(store.clone(), |builder| builder);
    let context = Context::new(
        ContextId::generate().unwrap(),
        Nonce::generate().unwrap(),
        "POST /app/counted".parse().unwrap(),
    );
    let mut record = Record::new(
        context.id().clone(),
        context.binding().clone(),
        now,
        now + Duration::from_secs(60),
    );
    (record.nonce, record.details) =
        (Some(context.nonce().clone()), Some(r#"{"device":"a"}"#.into()));
    app.runtime.block_on(store.insert(record)).unwrap();
    app.send(&counted().signed(&context)).refused(500, "store");
}
