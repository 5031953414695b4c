//! Address and user binding, proxies and the rate limit.
//!
//! The addresses here are only header values; every connection is on loopback.

use std::time::Duration;

use ash_conformance::harness::{Answer, Call};
use ash_server::prelude::{Draft, MemoryStore};

use crate::apps::{App, Framework, echo};

on_both_adapters!(
    a_bound_route_takes_only_the_same_user_and_address,
    enforcement_with_nothing_recorded_refuses,
    the_rate_limit_ignores_a_forged_header,
    the_rate_limit_is_shared_and_resets,
    a_bucket_is_an_ipv4_address_or_an_ipv6_network,
    a_full_store_refuses_to_issue,
);

const MINUTE: Duration = Duration::from_secs(60);

fn from(call: Call, user: &str, address: &str) -> Call {
    call.header("x-demo-user", user).header("x-forwarded-for", address)
}

fn ask_from<F: Framework>(app: &App<F>, address: &str) -> Answer {
    app.send(&echo().context_request().header("x-forwarded-for", address))
}

fn a_bound_route_takes_only_the_same_user_and_address<F: Framework>() {
    let app = App::<F>::with(|builder| builder.trusted_proxies(["127.0.0.0/8"]));
    let signed = |target| {
        let call = from(echo().target(target), "kim", "192.0.2.1");
        call.clone().signed(&app.send(&from(call.context_request(), "kim", "192.0.2.1")).context())
    };
    app.refuses(signed("/api/me"), |call| from(call, "lee", "192.0.2.1"), 461, "another user");
    app.refuses(signed("/api/me"), |call| call.without("x-demo-user"), 461, "another user");
    app.refuses(
        signed("/api/me"),
        |call| from(call, "kim", "192.0.2.2"),
        461,
        "another client address",
    );
    app.refuses(
        signed("/api/me"),
        |call| call.also("x-forwarded-for", "192.0.2.2"),
        461,
        "address",
    );
    app.send(&from(signed("/api/me"), "kim", "198.51.100.9, ::ffff:192.0.2.1, 127.0.0.2")).ok();
    app.send(&from(signed("/api/echo"), "lee", "192.0.2.2")).ok();
}

fn enforcement_with_nothing_recorded_refuses<F: Framework>() {
    let app = App::<F>::start();
    let me = || echo().target("/api/me");
    app.sign_and_send(me()).refused(461, "without one");

    let issued = app
        .runtime
        .block_on(app.ash.issue(Draft::new("POST", "/api/me").unwrap().user("kim")))
        .unwrap();
    let context = ash_conformance::harness::context(&serde_json::to_value(issued).unwrap());
    app.send(&me().header("x-demo-user", "kim").signed(&context)).refused(461, "client address");
}

fn the_rate_limit_ignores_a_forged_header<F: Framework>() {
    let app = App::<F>::with(|builder| builder.rate_limit(1, MINUTE));
    ask_from(&app, "192.0.2.1").ok();
    ask_from(&app, "192.0.2.2").refused(429, "rate limit");
}

fn the_rate_limit_is_shared_and_resets<F: Framework>() {
    let store = MemoryStore::new();
    let [one, other] =
        [(); 2].map(|()| App::<F>::on(store.clone(), |builder| builder.rate_limit(2, MINUTE)));
    let signed = one.sign(echo());
    other.context(&echo());
    let refused = one.send(&echo().context_request()).refused(429, "2 contexts");
    assert!((50..=60).contains(&refused.header("retry-after").unwrap().parse::<u64>().unwrap()));
    other.send(&signed).ok();
    one.travel(60);
    one.context(&echo());
}

fn a_bucket_is_an_ipv4_address_or_an_ipv6_network<F: Framework>() {
    let app = App::<F>::with(|builder| builder.rate_limit(1, MINUTE).trust_direct_proxy());
    for address in ["2001:db8:0:1::1", "2001:db8:0:2::1", "::ffff:192.0.2.1", "::ffff:192.0.2.2"] {
        ask_from(&app, address).ok();
    }
    for address in ["2001:db8:0:1:ffff::2", "192.0.2.1", "198.51.100.1, 192.0.2.2"] {
        ask_from(&app, address).refused(429, "rate limit");
    }
    ask_from(&app, "nonsense").refused(485, "X-Forwarded-For");
}

fn a_full_store_refuses_to_issue<F: Framework>() {
    let app = App::<F>::on(MemoryStore::with_capacity(1), |builder| builder);
    let signed = app.sign(echo());
    assert!(
        app.send(&echo().context_request())
            .refused(429, "too many")
            .header("retry-after")
            .is_some()
    );
    app.send(&signed).ok();
    app.travel(361);
    app.context(&echo());
}
