//! Which requests are verified, and what a refusal looks like.

use std::time::Duration;

use ash_conformance::harness::Call;
use ash_conformance::reference::header;
use ash_server::prelude::*;

use crate::apps::{App, Framework, ORDER, echo, order};

on_both_adapters!(
    a_skip_rule_lets_requests_past_the_middleware_only,
    patterns_limit_what_is_protected,
    report_only_lets_through_but_verifies_nothing,
    a_public_prefix_is_part_of_the_binding,
    a_policy_holds_with_or_without_the_prefix,
    bad_options_are_named_at_start_up,
);

fn a_skip_rule_lets_requests_past_the_middleware_only<F: Framework>() {
    let app = App::<F>::with(|builder| {
        builder.skip(|request| header::<F>(request, "x-internal").is_some())
    });
    let internal = |target| echo().target(target).header("x-internal", "1");
    app.send(&echo()).refused(483, "missing");
    assert_eq!(app.send(&internal("/api/echo")).ok().text(), ORDER);
    assert_eq!(app.send(&internal("/app/maybe")).ok().json(), false);
    app.send(&internal("/app/facts")).refused(500, "skip");
    app.send(&internal("/app/both")).refused(483, "missing");
}

fn patterns_limit_what_is_protected<F: Framework>() {
    let app = App::<F>::with(|builder| {
        builder.protect("* /app/admin/*").protect("GET /app/users/:id/keys")
    });
    for line in ["GET /app/open", "GET /app/administrator", "POST /app/users/7/keys"] {
        app.send(&Call::new(line)).ok();
    }
    for line in [
        "PUT /app/admin",
        "GET /app/%61dmin/a/b",
        "HEAD /app/users/7/keys",
        "GET /app/users/7/keys?%",
        "GET /app/admin/../open",
        "GET /app/users/a%2Fb/keys",
        "GET /app/users//keys",
        "GET /app/users/%FF/keys",
    ] {
        assert_eq!(app.send(&Call::new(line)).status, 483, "{line}");
    }
}

fn report_only_lets_through_but_verifies_nothing<F: Framework>() {
    let app = App::<F>::with(|builder| builder.dangerously_report_only().max_body_bytes(100));
    let altered = |target| app.sign(echo().target(target)).body("{}");
    assert_eq!(app.send(&echo()).ok().text(), ORDER);
    assert_eq!(app.send(&altered("/api/echo")).ok().text(), "{}");
    assert_eq!(app.send(&altered("/app/maybe")).ok().json(), false);
    for target in ["/app/facts", "/app/both", "/app/twice", "/alone"] {
        app.send(&altered(target)).refused(460, "body");
    }

    let valid = app.sign(echo().target("/app/maybe"));
    assert_eq!([(); 2].map(|()| app.send(&valid).ok().json()), [true, false]);

    // What was read before the limit struck still reaches the handler, and so does the rest.
    let long = "1".repeat(300_000);
    let chunks = format!("1\r\n0\r\n{:x}\r\n{long}\r\n0\r\n\r\n", long.len());
    let answer =
        app.send(&app.sign(echo()).header("transfer-encoding", "chunked").body(chunks)).ok();
    assert!(answer.text() == format!("0{long}"));

    let broken = app
        .sign(echo().target("/app/counted"))
        .header("transfer-encoding", "chunked")
        .body("1\r\n0\r\nzz\r\n");
    assert_ne!(app.send(&broken).status, 200);
    assert_eq!(app.hits(), 0);
}

fn a_public_prefix_is_part_of_the_binding<F: Framework>() {
    let through_proxy = |app: &App<F>| {
        app.send(&app.sign(echo().target("/v1/api/echo?a=1")).target("/api/echo?a=1"))
    };
    through_proxy(&App::<F>::start()).refused(461, "path");
    let app = App::<F>::with(|builder| builder.public_prefix("/v1/"));
    through_proxy(&app).ok();
    app.sign_and_send(echo()).refused(461, "path");
}

fn a_policy_holds_with_or_without_the_prefix<F: Framework>() {
    for pattern in ["POST /api/orders", "POST /v1/api/orders"] {
        let required = Policy::new(pattern).unwrap().required_fields(["amount"]).unwrap();
        let policies = Registry::try_from(vec![required, Policy::new("* /*").unwrap()]).unwrap();
        let app = App::<F>::with(|builder| {
            builder.public_prefix("/v1").policies(policies).protect(pattern)
        });
        let call = order().target("/v1/api/orders");
        let whole = call.clone().signed(&app.context(&call).scope(Scope::default()));
        app.send(&whole.target("/api/orders")).refused(473, "whole body");
    }
}

fn bad_options_are_named_at_start_up<F: Framework>() {
    let builder = || Builder::<F>::new(MemoryStore::new());
    for (builder, cause) in [
        (builder().lifetime(Duration::ZERO), "lifetime"),
        (builder().store_timeout(Duration::MAX), "store_timeout"),
        (builder().rate_limit(1, Duration::ZERO), "rate_limit"),
        (builder().max_body_bytes(usize::MAX), "max_body_bytes"),
        (builder().trusted_proxies(["proxy.example"]), "trusted_proxies"),
        (builder().public_prefix("v1"), "public_prefix"),
        (builder().protect("/api").mode(Mode::Strict), "\"/api\""),
        (builder().bind_user("* /*"), "bind_user"),
    ] {
        let error = builder.build().err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
