//! The scripted conversations, whose format is in `vectors/README.md`, with refusals as errors and
//! as responses.

pub mod stage;

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ash_client::{CallOptions, Client, Delivery, Error, Receipt, Refusal, Scope, may_have_run};
use futures_util::future::join_all;
use reqwest::Response;
use serde_json::{Value, json};

use crate::cases;
use crate::network::{ORIGIN, offline_client};
use stage::{NONCE, ScriptedServer, Stage, merge, number};

struct Caller {
    client: Client,
    stage: Arc<Mutex<Stage>>,
    refusals_are_responses: bool,
}

impl Caller {
    /// Makes the step's call with this number, and describes its end as a step does.
    async fn call(&self, step: &Value, index: usize) -> Value {
        let client = configure(self.client.clone(), step);
        let layers = match self.refusals_are_responses {
            true => client.into_middleware_under(|layers| layers),
            false => client.into_middleware(),
        };
        let client = layers.with(ScriptedServer(Arc::clone(&self.stage))).build();

        let (method, path) = step["call"].as_str().unwrap().split_once(' ').unwrap();
        let mut request = client.request(method.parse().unwrap(), format!("{ORIGIN}{path}"));
        for (name, value) in step["headers"].as_object().into_iter().flatten() {
            request = request.header(name, value.as_str().unwrap());
        }
        if step["asOthers"] == true {
            request = request.header("authorization", format!("user {index}"));
        }
        if let Some(name) = step["numbered"].as_str() {
            request = request.header(name, index);
        }
        if let Some(users) = step["users"].as_array() {
            let user = users[index % users.len()].as_str().unwrap();
            request = request.header(self.stage.lock().unwrap().user_header().unwrap(), user);
        }
        if let Some(json) = step.get("json") {
            request = request.header("content-type", "application/json").body(json.to_string());
        }
        if let Some(length) = step["bodyBytes"].as_u64() {
            request = request.body(vec![0; length as usize]);
        }

        let ending = request.with_extension(options(step)).send().await;
        let may_have_run = may_have_run(&ending);
        self.assert_context_is_named(&ending, step);
        let mut described = match ending {
            Ok(response) => self.describe_response(response).await,
            Err(reqwest_middleware::Error::Reqwest(_)) => json!({ "error": "network" }),
            Err(reqwest_middleware::Error::Middleware(error)) => {
                self.describe_error(&error.downcast().unwrap())
            }
        };
        described["mayHaveRun"] = may_have_run.into();
        described
    }

    fn assert_context_is_named(&self, ending: &reqwest_middleware::Result<Response>, step: &Value) {
        let message = match ending {
            Ok(response) => Refusal::of(response).map(Refusal::to_string),
            Err(error) => Some(error.to_string()),
        };
        let has_no_room = ["ASH_UNSETTLED", "ASH_NO_CONTEXT"].iter().any(|it| step["error"] == *it);
        let stage = self.stage.lock().unwrap();
        let last = stage.trips.last().filter(|trip| !trip.starts_with("ask") && *trip != "refused");
        // A page's trip is its id without the leading zeros.
        if let Some((message, last)) =
            message.zip(last).filter(|_| !has_no_room && step["times"].is_null())
        {
            let mut ids = stage.trips.iter().map(|trip| trip.trim_start_matches('b'));
            assert!(ids.any(|id| message.contains(id)), "{message} lacks {last}");
        }
    }

    async fn describe_response(&self, response: Response) -> Value {
        if let Some(refusal) = Refusal::of(&response) {
            assert!(self.refusals_are_responses && Receipt::of(&response).is_none());
            return describe_refusal(refusal);
        }
        let Some(delivery) = Delivery::of(&response).cloned() else {
            assert!(self.refusals_are_responses && response.url().path() == "/ash/context");
            return json!({ "error": "ASH_NO_CONTEXT" });
        };
        let status = response.status().as_u16();
        let mut described = json!({ "status": status, "roundTrips": delivery.round_trips() });
        if delivery.is_replayed() {
            described["replayed"] = true.into();
            let proof = Receipt::of(&response).unwrap().proof().to_string();
            let id = delivery.context_id().as_str();
            assert_eq!(proof, self.stage.lock().unwrap().first_proofs[id]);
            assert!(status != 201 || response.text().await.unwrap() == "done");
        }
        described
    }

    fn describe_error(&self, error: &Error) -> Value {
        match error {
            Error::Unsignable(error) => json!({ "error": error.code().as_str() }),
            Error::Unsettled => json!({ "error": "ASH_UNSETTLED" }),
            error if self.refusals_are_responses => panic!("not a response: {error}"),
            Error::Refused(refusal) => describe_refusal(refusal),
            Error::NoContext { .. } => json!({ "error": "ASH_NO_CONTEXT" }),
            error => panic!("{error}"),
        }
    }

    async fn call_many(&self, step: &Value, times: usize, place: &str) {
        let (calls, mut endings) = ((0..times).map(|index| self.call(step, index)), Vec::new());
        if step["together"] == true {
            endings = join_all(calls).await;
        } else {
            for call in calls {
                endings.push(call.await);
            }
        }
        let failures = endings.iter().filter(|ending| ending["status"] != 200).count();
        let stage = self.stage.lock().unwrap();
        let (asks, signed): (Vec<_>, Vec<_>) =
            stage.trips.iter().partition(|trip| trip.starts_with("ask"));
        let expected = ["asks", "failures"].map(|key| number(&step[key]) as usize);
        assert_eq!([asks.len(), failures], expected, "{place}");
        assert!(step.get("signed").is_none_or(|count| count == signed.len()), "{place}");
        assert_eq!(signed.iter().collect::<HashSet<_>>().len(), signed.len(), "{place}");
    }

    async fn call_once(&self, step: &Value, trips: &[Value], place: &str) {
        let mut expected = match step.get("status") {
            Some(_) => json!({ "roundTrips": trips.len(), "mayHaveRun": true }),
            None => json!({}),
        };
        for key in ["status", "replayed", "error", "mayHaveRun", "keptStatus"] {
            if let Some(value) = step.get(key) {
                expected[key] = value.clone();
            }
        }
        let ending = self.call(step, 0).await;
        let stage = self.stage.lock().unwrap();
        assert_eq!((ending, json!(stage.trips)), (expected, json!(trips)), "{place}");

        let pauses = stage.sent_at.windows(2).map(|sent| (sent[1] - sent[0]).as_secs_f64());
        for (pause, bounds) in pauses.zip(step["pauses"].as_array().into_iter().flatten()) {
            // Tokio rounds a pause up to whole milliseconds.
            let bounds = bounds[0].as_f64().unwrap()..=bounds[1].as_f64().unwrap() + 0.002;
            assert!(bounds.contains(&pause), "{place}: paused for {pause} s");
        }
    }
}

fn describe_refusal(refusal: &Refusal) -> Value {
    let code = refusal.code().as_str();
    assert_eq!(refusal.to_string().contains("may have run"), refusal.may_have_run(), "{refusal}");
    match refusal.handler_status() {
        Some(status) => json!({ "error": code, "keptStatus": status.as_u16() }),
        None => json!({ "error": code }),
    }
}

fn configure(mut client: Client, settings: &Value) -> Client {
    if settings["books"] == false {
        client = client.without_books();
    }
    if settings["upstreamServer"] == true {
        client = client.for_upstream_server();
    }
    if settings["continueUnsettled"] == true {
        client = client.continue_unsettled();
    }
    if let Some(milliseconds) = settings["settleWithin"].as_u64() {
        client = client.settle_within(Duration::from_millis(milliseconds));
    }
    match settings["contextUrl"].as_str() {
        Some(url) => client.context_url(url),
        None => client,
    }
}

fn options(step: &Value) -> CallOptions {
    let mut options = CallOptions::new();
    if let Some(fields) = step["scope"].as_array() {
        options =
            options.scope(Scope::new(fields.iter().map(|field| field.as_str().unwrap())).unwrap());
    }
    if let Some(members) = step.get("context") {
        let mut context = json!({ "contextId": "given", "nonce": NONCE });
        merge(&mut context, members);
        options = options.context(serde_json::from_value(context).unwrap());
    }
    if step["idempotent"] == true {
        options = options.idempotent();
    }
    if step["after"] == true {
        options = options.after(&Receipt::new("earlier".parse().unwrap(), NONCE.parse().unwrap()));
    }
    options
}

async fn converse(case: &Value, refusals_are_responses: bool) {
    let stage = Arc::new(Mutex::new(Stage::new(&case["server"])));
    let clocks = Arc::clone(&stage);
    let client = configure(offline_client(), &case["client"])
        .time_source(move || clocks.lock().unwrap().client_time());
    let caller = Caller { client, stage, refusals_are_responses };

    for (step, index) in case["steps"].as_array().unwrap().iter().zip(1..) {
        let place = format!("{} step {index}: {}", case["id"], case["comment"]);
        caller.stage.lock().unwrap().begin(step);
        if let Some(times) = step["times"].as_u64() {
            caller.call_many(step, times as usize, &place).await;
        } else if let Some(trips) = step["trips"].as_array() {
            caller.call_once(step, trips, &place).await;
        }
    }
}

/// Runs every case, and names all that fail.
async fn run(name: &str) {
    let mut failed = Vec::new();
    for case in cases::<Value>(name) {
        let id = case["id"].to_string();
        let both_ways = async move {
            converse(&case, false).await;
            converse(&case, true).await;
        };
        failed.extend(tokio::spawn(both_ways).await.err().map(|_| id));
    }
    assert!(failed.is_empty(), "{failed:?}");
}

#[tokio::test(start_paused = true)]
async fn deciding() {
    run("decisions").await;
}

#[tokio::test(start_paused = true)]
async fn keeping_books() {
    run("book-keeping").await;
}
