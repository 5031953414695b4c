//! The client under a layer that retries, and calls that are cut short, on a paused clock.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use ash_client::{CallOptions, Client, Delivery, FetchContext, IssuedContext, may_have_run};
use reqwest::{Request, Response};
use reqwest_middleware::{ClientWithMiddleware, Middleware, Next, RequestBuilder, Result};
use reqwest_retry::RetryTransientMiddleware;
use reqwest_retry::policies::ExponentialBackoff;
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use crate::conversations::stage::{ScriptedServer, Stage};
use crate::network::{ORIGIN, offline_client};

/// Holds back for good each response whose status is 418.
struct Stall;

#[ash_store::async_trait]
impl Middleware for Stall {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut http::Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        match next.run(request, extensions).await {
            Ok(response) if response.status() == 418 => std::future::pending().await,
            result => result,
        }
    }
}

pub struct Setup {
    client: ClientWithMiddleware,
    stage: Arc<Mutex<Stage>>,
}

impl Setup {
    fn new(client: Client, retries: u32, server: Value) -> Self {
        Self::across(Stall, client, retries, server)
    }

    pub fn across(network: impl Middleware, client: Client, retries: u32, server: Value) -> Self {
        let stage = Arc::new(Mutex::new(Stage::new(&server)));
        stage.lock().unwrap().allow_signing_again();
        let clocks = Arc::clone(&stage);
        let client =
            client.without_books().time_source(move || clocks.lock().unwrap().client_time());
        let policy = ExponentialBackoff::builder().build_with_max_retries(retries);
        let layers = client.into_middleware_under(|layers| match retries {
            0 => layers,
            _ => layers.with(RetryTransientMiddleware::new_with_policy(policy)),
        });
        Self {
            client: layers.with(network).with(ScriptedServer(Arc::clone(&stage))).build(),
            stage,
        }
    }

    pub fn post(&self, answers: Value) -> RequestBuilder {
        self.stage.lock().unwrap().begin(&json!({ "answers": answers }));
        self.client.post(format!("{ORIGIN}/api/pay"))
    }

    pub fn trips(&self) -> String {
        self.stage.lock().unwrap().trips.join(" ")
    }
}

pub fn kept() -> Value {
    json!({ "status": 452, "error": "ASH_CTX_ALREADY_USED", "kept": { "status": 201, "verified": true } })
}

#[tokio::test(start_paused = true)]
async fn the_tries_of_a_write_share_its_context_and_two_calls_do_not() {
    let setup = Setup::new(offline_client(), 3, json!({}));
    let answers = json!([{ "status": 504 }, { "connection": "refused" }, { "status": 500, "error": "ASH_INTERNAL_ERROR" }]);
    assert_eq!(setup.post(answers).send().await.unwrap().status(), 200);
    assert_eq!(setup.trips(), "ask c1 refused c1 c1");

    let lost = setup.post(json!(vec![json!({ "status": 504 }); 4])).send().await;
    assert!(may_have_run(&lost) && lost.unwrap().status() == 504);
    setup.post(json!([])).send().await.unwrap();
    assert_eq!(setup.trips(), "ask c3");
}

#[tokio::test(start_paused = true)]
async fn a_handlers_failure_is_given_again_to_each_try() {
    let setup = Setup::new(offline_client(), 3, json!({}));
    for status in [408, 429, 500, 503] {
        let response =
            setup.post(json!([{ "status": status, "verified": true }])).send().await.unwrap();
        assert!(response.status() == status && response.url().path() == "/api/pay");
        assert_eq!(
            (response.text().await.unwrap().as_str(), setup.trips().split(' ').count()),
            ("done", 2)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_try_does_not_hide_that_the_first_may_have_run() {
    let given = CallOptions::new().context(
        serde_json::from_value(json!({ "contextId": "given", "nonce": "ab".repeat(32) })).unwrap(),
    );
    for options in [CallOptions::new(), given] {
        for last in [json!({ "connection": "refused" }), json!({ "status": 401 })] {
            let setup = Setup::new(offline_client(), 1, json!({}));
            let call = setup.post(json!([{ "status": 504, "then": { "failsAsks": 9 } }, last]));
            let ending = call.with_extension(options.clone()).send().await;
            assert!(ending.is_err() && may_have_run(&ending), "{ending:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn tries_that_all_sent_nothing_did_not_run() {
    let setup = Setup::new(offline_client(), 1, json!({ "failsAsks": 1 }));
    let ending = setup.post(json!([{ "connection": "refused" }])).send().await;
    assert!(ending.is_err() && !may_have_run(&ending));
    assert_eq!(setup.trips(), "ask ask refused");
}

#[tokio::test(start_paused = true)]
async fn a_dropped_call_is_continued_and_one_in_flight_is_not() {
    let setup = Setup::new(offline_client().continue_unsettled(), 0, json!({}));
    let second = Duration::from_secs(1);
    let mut stalled = Box::pin(setup.post(json!([{ "status": 418 }])).send());
    timeout(second, &mut stalled).await.unwrap_err();
    setup.post(json!([])).send().await.unwrap();
    assert_eq!(setup.trips(), "ask c2");

    drop(stalled);
    let continued = setup.post(json!([kept()])).send().await.unwrap();
    assert!(Delivery::of(&continued).unwrap().is_replayed() && setup.trips() == "c1");
}

#[tokio::test(start_paused = true)]
async fn a_short_answer_that_breaks_off_is_continued() {
    let setup = Setup::new(offline_client().continue_unsettled(), 0, json!({}));
    let cut = json!([{ "status": 201, "verified": true, "connection": "cut" }]);
    assert!(may_have_run(&setup.post(cut).send().await.unwrap().bytes().await.unwrap_err()));
    setup.post(json!([kept()])).send().await.unwrap();
    assert_eq!(setup.trips(), "c1");
}

#[tokio::test(start_paused = true)]
async fn a_multipart_form_is_continued_with_its_first_boundary() {
    let setup = Setup::new(offline_client().continue_unsettled(), 0, json!({}));
    let upload = async |name: &'static str, answers| {
        let form = reqwest::multipart::Form::new().text("name", name);
        let content_type = format!("multipart/form-data; boundary={}", form.boundary());
        let body = reqwest::Body::wrap_stream(form.into_stream());
        setup.post(answers).header("content-type", content_type).body(body).send().await.unwrap()
    };
    let first = upload("Ann", json!([{ "status": 504 }])).await;
    upload("Lee", json!([])).await;
    assert_eq!(setup.trips(), "ask c2");
    // No time has passed, so the proof is the same if the bytes are.
    let again = upload("Ann", json!([])).await;
    assert_eq!(Delivery::of(&again).unwrap().proof(), Delivery::of(&first).unwrap().proof());
}

#[tokio::test(start_paused = true)]
async fn a_stalled_copy_is_cancelled_when_the_time_to_settle_or_the_callers_is_over() {
    let setup = Setup::new(offline_client(), 0, json!({ "keepsAnswers": true }));
    for (first, own_timeout, seconds) in
        [(json!({ "status": 504 }), 60, 15), (json!({ "connection": "refused" }), 4, 4)]
    {
        let started = Instant::now();
        let call =
            setup.post(json!([first, { "status": 418 }])).timeout(Duration::from_secs(own_timeout));
        assert!(may_have_run(&call.send().await));
        assert_eq!(started.elapsed().as_secs(), seconds);
    }
}

#[tokio::test(start_paused = true)]
async fn a_context_is_fetched_through_the_layers_and_nothing_else_is_sent() {
    let setup = Setup::new(offline_client(), 1, json!({ "failsAsks": 1 }));
    let fetched = setup.post(json!([])).with_extension(FetchContext).send().await.unwrap();
    assert!(!may_have_run(&fetched) && setup.trips() == "ask ask");
    let options = CallOptions::new().context(fetched.json::<IssuedContext>().await.unwrap());
    setup.post(json!([])).with_extension(options).send().await.unwrap();
    assert_eq!(setup.trips(), "c1");
}

#[tokio::test(start_paused = true)]
async fn a_put_that_a_later_one_has_overtaken_is_not_continued() {
    let setup = Setup::new(offline_client().continue_unsettled(), 0, json!({}));
    let put = |value: bool, answers| {
        setup.stage.lock().unwrap().begin(&json!({ "answers": answers }));
        setup.client.put(format!("{ORIGIN}/api/flag")).body(value.to_string()).send()
    };
    let mut stalled = Box::pin(put(false, json!([{ "status": 418 }])));
    timeout(Duration::from_secs(1), &mut stalled).await.unwrap_err();
    put(true, json!([])).await.unwrap();
    drop(stalled);
    put(false, json!([])).await.unwrap();
    assert_eq!(setup.trips(), "ask c3");
}
