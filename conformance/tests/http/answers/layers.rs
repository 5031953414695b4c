//! A kept answer is what the application sent, and agrees with its database and its session.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ash_conformance::harness::{Answer, Call, install_tls, wait_until};
use ash_server::prelude::*;
use tower::ServiceExt;

use super::shop::{Layers, MASKED, RECEIPT, ServesShop, Shop};
use super::{Sent, assert_pending, hang_up, header, keeping, to};
use crate::apps::{App, Fault, Faulty, Probe};

on_both_adapters!(
    a_lost_answer_is_what_the_first_response_was,
    after_a_hang_up_the_layers_inside_still_commit,
    after_an_outer_timeout_the_layers_inside_still_commit,
    the_client_fetches_what_was_committed_after_an_outer_timeout,
    a_timeout_inside_the_layer_is_neither_marked_nor_kept,
    compression_outside_leaves_the_answer_whole,
    compression_inside_leaves_the_status_and_warns,
    the_layer_lets_nothing_past_verification,
    a_pages_holder_gets_nothing_that_the_layers_gave_another_sender,
    without_the_layer_the_first_kept_answer_warns,
);

/// How the handler ends, the status and body of the answer, and whether the payment is made.
const ENDINGS: [(&str, u16, &str, bool); 4] = [
    ("pays", 201, RECEIPT, true),
    ("commit-fails", 503, "not committed", false),
    ("fails", 500, MASKED, false),
    ("panics", 500, MASKED, false),
];

/// Runs each ending with a context and with a page. `trouble` sends the first copy, lets its handler
/// end, and gives the response if the application's own arrives.
fn check_every_ending<F: ServesShop>(
    layers: Layers,
    trouble: impl Fn(&Shop<F>, &Sent) -> Option<Answer>,
) {
    let (shop, mut paid) = (Shop::<F>::start(layers), 0);
    for (ending, status, body, pays) in ENDINGS {
        // actix-web has no middleware that catches panics.
        let is_bare = ending == "panics" && std::any::type_name::<F>().contains("actix");
        for sent in Sent::both_ways(&shop.app, shop.payment(ending)) {
            let first = trouble(&shop, &sent);
            let answer = sent.answer(&shop.api);
            let kept_body = String::from_utf8(answer.body.clone().unwrap()).unwrap();
            assert_eq!((answer.status, &*kept_body), (status, if is_bare { "" } else { body }));
            let marks = ["x-ash-verified", "x-debug"].map(|name| header(&answer, name));
            assert_eq!(marks, [(status >= 400).then_some("1"), None], "{ending}");
            if let Some(first) = first {
                assert_eq!((first.status, first.text()), (status, kept_body));
                assert_eq!(["x-ash-verified", "x-debug"].map(|name| first.header(name)), marks);
            }
            paid += i64::from(pays);
            assert_eq!(shop.payments(), (paid, paid), "{ending}");
        }
    }
    assert_eq!(shop.app.probe.take_warnings(), [""; 0]);
}

fn a_lost_answer_is_what_the_first_response_was<F: ServesShop>() {
    check_every_ending::<F>(Layers::default(), |shop, sent| {
        let mut first = shop.api.connect();
        first.0.write_all(&sent.call.to_bytes()).unwrap();
        shop.let_handler_end();
        (first.0.peek(&mut [0]).unwrap_or(0) > 0).then(|| first.receive())
    });
}

fn after_a_hang_up_the_layers_inside_still_commit<F: ServesShop>() {
    check_every_ending::<F>(Layers::default(), |shop, sent| {
        hang_up(&shop.api, &sent.call, || shop.wait_for_handler());
        assert_pending(shop.api.send(&sent.call));
        shop.let_handler_end();
        None
    });
}

fn after_an_outer_timeout_the_layers_inside_still_commit<F: ServesShop>() {
    let layers = Layers { timeout_outside: true, ..Layers::default() };
    check_every_ending::<F>(layers, |shop, sent| {
        let timed_out = shop.api.send(&sent.call);
        assert_eq!((timed_out.status, timed_out.header("x-ash-verified")), (504, None));
        shop.let_handler_end();
        None
    });
}

fn the_client_fetches_what_was_committed_after_an_outer_timeout<F: ServesShop>() {
    install_tls();
    let shop = Shop::<F>::start(Layers { timeout_outside: true, ..Layers::default() });
    for (ending, status) in [("pays", 201), ("commit-fails", 503)] {
        let copies = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&copies);
        let client = ash_client::Client::new(reqwest::Client::builder().no_proxy()).unwrap();
        let client = client.on_send(move |request| {
            counted.fetch_add(usize::from(request.url().path().starts_with("/app")), SeqCst);
        });
        let request = client.http().post(shop.api.url(&format!("/app/{ending}")));
        let request = request.header("cookie", &shop.cookie);
        let call = shop.app.runtime.spawn(async move { client.send(request).await });
        wait_until("the client resends", || copies.load(SeqCst) > 1);
        shop.let_handler_end();
        assert_eq!(shop.app.runtime.block_on(call).unwrap().unwrap().status(), status);
        assert_eq!(shop.payments(), (1, 1));
    }
}

/// The second ending times out after the handler has responded, when the commit may be on its way.
fn a_timeout_inside_the_layer_is_neither_marked_nor_kept<F: ServesShop>() {
    let shop = Shop::<F>::start(Layers { timeout_inside: true, ..Layers::default() });
    for ending in ["pays", "commit-stalls"] {
        for sent in Sent::both_ways(&shop.app, shop.payment(ending)) {
            let timed_out = shop.api.send(&sent.call);
            assert_eq!((timed_out.status, timed_out.header("x-ash-verified")), (504, None));
            wait_until("the call has ended", || shop.app.ash.calls_in_flight() == 0);
            assert_pending(shop.api.send(&sent.call));
        }
    }
    assert_eq!(shop.payments(), (0, 0));
    assert_eq!(shop.app.probe.counters()["ash_answers_dropped_total cut_off"], 4);
    let warnings = shop.app.probe.take_warnings();
    assert!(matches!(&warnings[..], [one] if one.contains("timeout outside")), "{warnings:?}");
}

/// Makes three payments that ask for compression: the first loses its answer, the second hangs up,
/// and the third times out. Checks the body of each kept answer, and gives each shop's warnings.
fn check_compressed<F: ServesShop>(layers: Layers, kept_body: Option<&str>) -> [Vec<String>; 3] {
    let check = |layers, trouble: fn(&Shop<F>, &Call)| {
        let shop = Shop::<F>::start(layers);
        let sent = Sent::with_context(&shop.app, shop.payment("pays"));
        trouble(&shop, &sent.call.clone().header("accept-encoding", "gzip"));
        let answer = sent.answer(&shop.api);
        assert_eq!((answer.status, shop.payments()), (201, (1, 1)));
        assert_eq!(answer.body.as_deref(), kept_body.map(str::as_bytes));
        shop.app.probe.take_warnings()
    };
    [
        check(layers, |shop, call| {
            shop.let_handler_end();
            let first = shop.api.send(call);
            assert_eq!((first.status, first.header("content-encoding")), (201, Some("gzip")));
        }),
        check(layers, |shop, call| {
            hang_up(&shop.api, call, || shop.wait_for_handler());
            shop.let_handler_end();
        }),
        check(Layers { timeout_outside: true, ..layers }, |shop, call| {
            assert_eq!(shop.api.send(call).status, 504);
            shop.let_handler_end();
        }),
    ]
}

fn compression_outside_leaves_the_answer_whole<F: ServesShop>() {
    for warnings in check_compressed::<F>(Layers::default(), Some(RECEIPT)) {
        assert_eq!(warnings, [""; 0]);
    }
}

fn compression_inside_leaves_the_status_and_warns<F: ServesShop>() {
    let layers = Layers { compression_inside: true, ..Layers::default() };
    for warnings in check_compressed::<F>(layers, None) {
        let is_expected = matches!(&warnings[..], [one] if one.contains("compression outside"));
        assert!(is_expected, "{warnings:?}");
    }
}

fn the_layer_lets_nothing_past_verification<F: ServesShop>() {
    let shop = Shop::<F>::start(Layers::default());
    shop.let_handler_end();
    let signed = shop.app.sign(shop.payment("pays"));
    for (spoilt, status) in
        [(shop.payment("pays"), 483), (signed.header("x-ash-proof", &"0".repeat(64)), 460)]
    {
        let refusal = shop.api.send(&spoilt);
        assert_eq!((refusal.status, refusal.header("x-ash-verified")), (status, None));
    }
    assert_eq!((shop.payments(), shop.app.ash.calls_in_flight()), ((0, 0), 0));
}

fn a_pages_holder_gets_nothing_that_the_layers_gave_another_sender<F: ServesShop>() {
    let shop = Shop::<F>::start(Layers::default());
    let as_kim = |call: Call| call.header("x-demo-user", "kim");
    let [_, kims] = Sent::both_ways_as(&shop.app, shop.payment("pays"), as_kim);
    let to_lee = shop.api.send(&kims.call.clone().header("x-demo-user", "lee"));
    assert_eq!((to_lee.status, to_lee.header("x-new-token")), (461, Some("lee")));

    let answer = kims.answer(&shop.api);
    let headers = ["x-ash-error", "x-ash-verified", "x-new-token"].map(|it| header(&answer, it));
    assert_eq!((answer.status, headers), (461, [Some("ASH_BINDING_MISMATCH"), None, None]));
}

fn without_the_layer_the_first_kept_answer_warns<F: ServesShop>() {
    let app = App::<F>::with(keeping);
    assert_eq!(app.send(&to("/outer/echo")).status, 483);
    app.sign_and_send(to("/app/counted")).ok();
    assert_eq!(app.probe.take_warnings(), [""; 0]);
    for sent in Sent::both_ways(&app, to("/outer/echo")) {
        app.send(&sent.call).ok();
        assert_eq!(sent.answer(&app).status, 200);
    }
    let warnings = app.probe.take_warnings();
    assert!(matches!(&warnings[..], [one] if one.contains("`ash.answers_")), "{warnings:?}");
}

async fn signed_payment(ash: &ash_axum::Ash) -> axum::extract::Request {
    ash.signed_request(Draft::new("POST", "/pay").unwrap(), Body::Empty).await.unwrap()
}

#[tokio::test]
async fn of_several_answers_layers_the_servers_own_outermost_keeps_the_answer() {
    let probe = Probe::new();
    probe.watch_this_thread();
    let [ash, other] = [(); 2].map(|()| {
        ash_axum::Ash::builder(MemoryStore::new()).keep_answers("POST /*").build().unwrap()
    });
    let fail = axum::middleware::map_response(async |_: axum::response::Response| {
        http::StatusCode::SERVICE_UNAVAILABLE
    });
    let app = axum::Router::new().route("/pay", axum::routing::post(async || "paid")).layer((
        other.answers_layer(),
        ash.answers_layer(),
        fail,
        other.answers_layer(),
        ash.answers_layer(),
        ash.layer(),
    ));
    let response = app.oneshot(signed_payment(&ash).await).await.unwrap();
    assert_eq!(response.status(), 503);
    assert!(response.headers().contains_key("x-ash-verified"));
    assert_eq!((probe.counters()["ash_answers_kept_total"], probe.take_warnings()), (1, vec![]));
}

/// The first try fails in the store, the second runs the handler, and the third is a replay.
#[tokio::test]
async fn a_layer_in_between_may_retry_and_the_handler_runs_once() {
    use axum::middleware::{Next, from_fn};

    for (tries, status, is_marked) in [(2, 200, false), (3, 452, true)] {
        let probe = Probe::new();
        probe.watch_this_thread();
        let store = Faulty::new(Fault::SpendIsShed);
        let ash = ash_axum::Ash::builder(store.clone()).keep_answers("POST /*").build().unwrap();
        let retry = from_fn(move |request: axum::extract::Request, next: Next| {
            let (store, (parts, _)) = (store.clone(), request.into_parts());
            async move {
                let copy = || http::Request::from_parts(parts.clone(), axum::body::Body::empty());
                for _ in 1..tries {
                    next.clone().run(copy()).await;
                    store.set(Fault::None);
                }
                next.run(copy()).await
            }
        });
        let counter = probe.clone();
        let app = axum::Router::new()
            .route("/pay", axum::routing::post(async move || counter.count("paid")))
            .layer((ash.answers_layer(), retry, ash.layer()));

        let response = app.oneshot(signed_payment(&ash).await).await.unwrap();
        assert_eq!((response.status().as_u16(), probe.hits()), (status, 1));
        // Without the mark, a client would take a kept refusal as proof that nothing ran.
        assert_eq!(response.headers().contains_key("x-ash-verified"), is_marked);
        assert_eq!(probe.counters().get("ash_answers_kept_total"), Some(&1));
    }
}

/// An application's tests may drive its router with another executor than tokio.
#[test]
fn the_memory_store_keeps_an_answer_without_a_runtime() {
    use futures_util::FutureExt;

    let store = MemoryStore::new();
    let ash = ash_axum::Ash::builder(store.clone()).keep_answers("POST /*").build().unwrap();
    let app = axum::Router::new().route("/pay", axum::routing::post(async || "paid"));
    let request = signed_payment(&ash).now_or_never().unwrap();
    let id = request.headers()["x-ash-context-id"].to_str().unwrap().parse().unwrap();
    let response = app.layer(ash.layer()).oneshot(request).now_or_never().unwrap();
    assert_eq!(response.unwrap().status(), 200);
    assert!(store.get_answer(&id, UnixMillis::now()).now_or_never().unwrap().unwrap().is_some());
}

/// The manual's cure for a platform that freezes an instance as soon as it has responded.
#[tokio::test(start_paused = true)]
async fn a_response_can_be_held_until_its_answer_is_stored() {
    use std::time::Duration;

    let store = Faulty::new(Fault::AnswersFail);
    let ash = ash_axum::Ash::builder(store.clone()).keep_answers("POST /*").build().unwrap();
    let waiting = ash.clone();
    let hold = axum::middleware::map_response(move |response: axum::response::Response| {
        let ash = waiting.clone();
        async move {
            while ash.calls_in_flight() > 0 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            response
        }
    });
    let app = axum::Router::new().route("/pay", axum::routing::post(async || "paid"));
    let app = app.layer((hold, ash.answers_layer(), ash.layer()));

    let request = signed_payment(&ash).await;
    let id = request.headers()["x-ash-context-id"].to_str().unwrap().parse().unwrap();
    let mut response = std::pin::pin!(app.oneshot(request));
    assert!(tokio::time::timeout(Duration::from_secs(1), &mut response).await.is_err());
    store.set(Fault::None);
    assert_eq!(response.await.unwrap().status(), 200);
    assert!(store.get_answer(&id, UnixMillis::now()).await.unwrap().is_some());
}
