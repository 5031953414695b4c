//! Mistyped rules: what the server says of them, and what the test helper does.

use ash_conformance::harness::Call;
use ash_server::prelude::*;

use crate::apps::{App, Framework, ORDER, Probe, echo, order};

on_both_adapters!(
    rules_for_tells_all_that_applies,
    the_table_is_logged_when_the_server_is_built,
    each_rule_that_lacks_its_prefix_is_warned_of_once,
    a_misspelt_field_is_warned_of_once,
    a_misspelt_protect_is_warned_of_once_signed_requests_pass,
    a_correct_application_gets_no_warning,
    the_check_passes_a_correct_application_and_runs_no_handler,
    the_check_fails_for_each_slip_and_runs_no_handler,
    no_stranger_can_send_a_probe,
);

type Options<F> = fn(Builder<F>) -> Builder<F>;

fn policy(pattern: &str, fields: &[&str], follows: Option<&str>) -> Registry {
    let policy = Policy::new(pattern).unwrap();
    let policy = if fields.is_empty() { policy } else { policy.required_fields(fields).unwrap() };
    let policy =
        follows.into_iter().fold(policy, |policy, route| policy.must_follow(route).unwrap());
    Registry::new().with(policy).unwrap()
}

fn everything<F: Framework>(builder: Builder<F>) -> Builder<F> {
    let builder = builder.protect("* /api/*").books("* /api/*").keep_answers("POST /api/*");
    builder.allow_raw_bodies_on("* /api/echo").bind_headers(["x-tenant"])
}

fn rules_for_tells_all_that_applies<F: Framework>() {
    let app = App::<F>::with(everything);
    let whole = "the proof covers the whole body";
    for (method, path, words) in [
        ("get", "/api/%65cho/?a", format!("verified; {whole}; bound to x-tenant; takes raw bodies; takes pages of a book")),
        ("POST", "/api/orders", "verified; the proof covers only amount, currency, items[1].price; bound to x-tenant; its answer is kept".into()),
        ("POST", "/api/checkout", format!("verified; {whole}; must follow POST /api/orders; bound to x-tenant; its answer is kept")),
        ("POST", "/api/me", format!("verified; {whole}; bound to its user; bound to its address; bound to x-tenant; takes pages of a book; its answer is kept")),
        ("POST", "/orders", format!("not verified, unless its handler takes `Verified`; {whole}; bound to x-tenant")),
        ("POST", "api/orders", "refused, since it is malformed or hides from a route's rules".into()),
    ] {
        assert_eq!(app.ash.rules_for(method, path).to_string(), words);
    }
    let rules = app.probe.watch(|| app.ash.rules_for("POST", "/v2/api/checkout"));
    assert!(!rules.is_protected && rules.must_follow.is_none());
    assert_eq!(app.probe.take_warnings(), [""; 0], "a question is no traffic");
}

fn the_table_is_logged_when_the_server_is_built<F: Framework>() {
    let probe = Probe::new();
    probe
        .watch(|| everything(ash_conformance::reference::builder::<F>(MemoryStore::new())).build())
        .unwrap();
    let log = probe.take_log();
    for line in [
        "INFO ash::rules: ASH rules:\n  protect(`* /api/*`)\n",
        "  bind_user(`POST /api/me`)\n",
        "  keep_answers(`POST /api/*`)\n",
        "  policy(`POST /api/checkout`): the proof covers the whole body; must follow POST /api/orders\n",
        "  bind_headers(`x-tenant`)\n",
    ] {
        assert!(log.contains(line), "{log}");
    }
    probe
        .watch(|| Builder::<F>::new(MemoryStore::new()).dangerously_report_only().build())
        .unwrap();
    assert!(probe.take_log().contains("WARN ash::rules: ASH is in report-only mode"));
}

/// Forgets the warnings at start-up, that the reference server's policies were replaced.
fn started<F: Framework>(options: Options<F>) -> App<F> {
    let app = App::with(options);
    app.probe.take_log();
    app
}

#[track_caller]
fn assert_one_warning<F: Framework>(app: &App<F>, parts: [&str; 2]) {
    let warnings = app.probe.take_warnings();
    assert!(
        matches!(&warnings[..], [one] if parts.iter().all(|part| one.contains(part))),
        "{warnings:?}"
    );
}

fn each_rule_that_lacks_its_prefix_is_warned_of_once<F: Framework>() {
    let cases: [(Options<F>, &str); 6] = [
        (
            |builder| builder.policies(policy("POST /pay/:id", &[], Some("POST /app/a"))),
            "policy(`POST /pay/:id`)",
        ),
        (
            |builder| builder.policies(policy("POST /app/a", &[], Some("POST /pay/*"))),
            "must_follow(`POST /pay/*`)",
        ),
        (|builder| builder.bind_user("* /pay/*"), "bind_user(`* /pay/*`)"),
        (|builder| builder.bind_address("POST /pay/{id}"), "bind_address(`POST /pay/{id}`)"),
        (|builder| builder.keep_answers("POST /pay/*"), "keep_answers(`POST /pay/*`)"),
        (|builder| builder.books("* /*").no_books("* /pay/*"), "no_books(`* /pay/*`)"),
    ];
    for (options, rule) in cases {
        let app = started(options);
        for id in ["7", "a-strangers-text", "9"] {
            app.sign_and_send(echo().target(&format!("/app/v2/pay/{id}"))).ok();
        }
        assert_one_warning(&app, [rule, "prefix of any `nest` or `scope`"]);
    }
}

fn a_misspelt_field_is_warned_of_once<F: Framework>() {
    let app = started::<F>(|builder| {
        builder.policies(policy("POST /app/*", &["ammount", "currency"], None))
    });
    app.send(&app.sign(echo().target("/app/pay")).header("x-ash-proof", &"0".repeat(64)))
        .refused(460, "proof");
    assert_eq!(app.probe.take_warnings(), [""; 0], "only a verified body counts");
    (0..3).for_each(|_| drop(app.sign_and_send(echo().target("/app/pay")).ok()));
    assert_one_warning(&app, ["`ammount` of policy(`POST /app/*`)", "spelling"]);
}

fn a_misspelt_protect_is_warned_of_once_signed_requests_pass<F: Framework>() {
    let app = App::<F>::with(|builder| builder.protect("* /api/*").protect("* /apq/*"));
    app.sign_and_send(echo()).ok();
    app.send(&echo().target("/app/pay")).ok();
    assert_eq!(app.probe.take_warnings(), [""; 0]);
    (0..3).for_each(|_| drop(app.sign_and_send(echo().target("/app/pay")).ok()));
    assert_one_warning(&app, ["protect(`* /apq/*`) has matched no request", "spelling"]);
}

fn a_correct_application_gets_no_warning<F: Framework>() {
    // The second `bind_user` is for a router that is mounted twice.
    let app = App::<F>::with(|builder| {
        builder.bind_user("PUT /pay").bind_user("PUT /app/pay").books("* /:any/:two")
    });
    for call in [echo(), order(), echo().target("/api/echo/api"), echo().target("/app/orders")] {
        app.sign_and_send(call).ok();
    }
    app.send(&Call::new("PUT /app/pay")).refused(483, "missing");
    assert_eq!(app.probe.take_warnings(), [""; 0]);
}

/// Behind authentication: `POST /api/{orders,checkout}` with the middleware, `POST /late` outside of
/// it, and `POST /alone` with the extractor.
fn check<F: Framework>(options: Options<F>, routes: RouteCheck) -> Result<(), String> {
    let (probe, builder) = (Probe::new(), Builder::<F>::new(MemoryStore::new()).user(|_| None));
    let result = options(builder).build().unwrap().check_small_app(probe.clone(), routes);
    assert_eq!(probe.hits(), 0, "a handler ran");
    result.map_err(|error| format!("{error:?}"))
}

fn listed(more: &[&str]) -> RouteCheck {
    let order = format!("POST /api/orders {ORDER}");
    let routes = [&order, "post /api/checkout?step=2"].into_iter().chain(more.iter().copied());
    RouteCheck::new(routes).protected_alone(["POST /alone"]).header("authorization", "Bearer test")
}

fn the_check_passes_a_correct_application_and_runs_no_handler<F: Framework>() {
    let cases: [Options<F>; 4] = [
        |builder| builder,
        |builder| builder.protect("POST /api/*").bind_user("* /alone").keep_answers("* /api/*"),
        |builder| {
            builder.policies(policy(
                "POST /api/orders",
                &["items[1].price"],
                Some("* /api/checkout"),
            ))
        },
        |builder| builder.public_prefix("/v1").books("* /v1/api/*").dangerously_report_only(),
    ];
    for options in cases {
        assert_eq!(check(options, listed(&[])), Ok(()));
    }
}

fn the_check_fails_for_each_slip_and_runs_no_handler<F: Framework>() {
    let unchanged: Options<F> = |builder| builder;
    let cases: [(Options<F>, RouteCheck, &str); 13] = [
        (
            |builder| builder.policies(policy("POST /checkout", &[], Some("POST /api/orders"))),
            listed(&[]),
            "policy(`POST /checkout`) matches none",
        ),
        (
            |builder| builder.policies(policy("POST /api/checkout", &[], Some("POST /orders"))),
            listed(&[]),
            "must_follow(`POST /orders`) matches none",
        ),
        (
            |builder| builder.bind_user("POST /checkout"),
            listed(&[]),
            "bind_user(`POST /checkout`) matches none",
        ),
        (
            |builder| builder.policies(policy("POST /api/orders", &["ammount"], None)),
            listed(&[]),
            "lacks the scoped field \"ammount\"",
        ),
        (
            |builder| builder.policies(policy("POST /api/checkout", &["a"], None)),
            listed(&[]),
            "put a sample",
        ),
        (|builder| builder.protect("* /apl/*"), listed(&[]), "protect(`* /apl/*`) matches none"),
        (
            |builder| builder.protect("* /api/orders"),
            listed(&[]),
            "checkout?step=2: `protect` leaves it out",
        ),
        (|builder| builder.skip(|_| true), listed(&[]), "the `skip` hook"),
        (|builder| builder.keep_answers("POST /*"), listed(&[]), "POST /alone: it keeps answers"),
        (unchanged, listed(&["POST /late"]), "POST /late: it does not pass through"),
        (unchanged, listed(&["/api/orders"]), "one method and one path"),
        (unchanged, ["POST /api/checkout"].into(), "401 before it reached ASH"),
        (unchanged, RouteCheck::new([""; 0]), "empty"),
    ];
    for (options, routes, problem) in cases {
        let error = check(options, routes).unwrap_err();
        assert!(error.contains(problem), "{problem}: {error}");
    }
}

fn no_stranger_can_send_a_probe<F: Framework>() {
    let app = App::<F>::start();
    let _ = app.ash.clone().check_small_app(Probe::new(), listed(&[]));
    app.send(&echo().header("x-ash-probe", "ash_0")).refused(483, "missing");
}
