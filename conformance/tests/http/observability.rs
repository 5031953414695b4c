//! Log events and counters. Both come from ash-server, so one adapter is enough.

use std::io::{Read, Seek};
use std::sync::Arc;

use ash_axum::{Ash, Body, Draft, MemoryStore, VerifiedRequest};
use axum::extract::Request;
use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use tower::ServiceExt;

/// One request that passes and one with an altered body. Gives the proof that the latter was sent with.
fn exercise(ash: &Ash) -> String {
    let app = axum::Router::new().fallback(|| async {}).layer(ash.layer());
    let signed =
        || ash.signed_request(Draft::new("POST", "/pay?card=4242").unwrap(), Body::Json(b"1"));
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        app.clone().oneshot(signed().await.unwrap()).await.unwrap();
        let altered: Request = signed().await.unwrap().map(|_| "4242".into());
        let proof = altered.headers()["x-ash-proof"].to_str().unwrap().to_owned();
        app.oneshot(altered).await.unwrap();
        proof
    })
}

#[test]
fn each_refusal_is_one_event_with_no_secret() {
    // While only one subscriber exists, tracing lets other tests' threads decide what is enabled.
    let _other = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::default());
    let builder = || Ash::builder(MemoryStore::new());
    for (builder, enforced) in [(builder(), true), (builder().dangerously_report_only(), false)] {
        let mut file = Arc::new(tempfile::tempfile().unwrap());
        let subscriber = tracing_subscriber::fmt().with_writer(Arc::clone(&file)).finish();
        let proof =
            tracing::subscriber::with_default(subscriber, || exercise(&builder.build().unwrap()));

        let mut log = String::new();
        file.rewind().and_then(|()| file.read_to_string(&mut log)).unwrap();
        assert_eq!(log.lines().count(), 1, "{log}");
        let (_, event) = log.split_once("WARN").unwrap();
        let fields =
            format!(r#"code="ASH_PROOF_INVALID" method="POST" path="/pay" enforced={enforced}"#);
        assert!(
            event.contains(&fields) && !event.contains("4242") && !event.contains(&proof),
            "{log}"
        );
    }
}

#[test]
fn counters_follow_the_outcomes() {
    let recorder = DebuggingRecorder::new();
    metrics::with_local_recorder(&recorder, || exercise(&Ash::new(MemoryStore::new())));
    let counters =
        recorder.snapshotter().snapshot().into_vec().into_iter().map(|(key, _, _, value)| {
            let labels: Vec<_> = key.key().labels().map(|label| label.value()).collect();
            (format!("{} {labels:?}", key.key().name()), value)
        });
    let mut counters: Vec<_> = counters.collect();
    counters.sort_by(|a, b| a.0.cmp(&b.0));
    let expected = [
        ("ash_contexts_issued_total []", 2),
        (r#"ash_refusals_total ["ASH_PROOF_INVALID", "true"]"#, 1),
        ("ash_requests_verified_total []", 1),
    ];
    assert_eq!(
        counters,
        expected.map(|(name, count)| (name.to_owned(), DebugValue::Counter(count)))
    );
}

#[tokio::test]
async fn debugging_the_facts_shows_no_proof_or_body_hash() {
    let ash = Ash::new(MemoryStore::new());
    let show = |facts: VerifiedRequest| async move { format!("{facts:?}") };
    let draft = Draft::new("POST", "/pin").unwrap();
    let request = ash.signed_request(draft, Body::Json(b"4242")).await.unwrap();
    let [id, proof, hash] = ["x-ash-context-id", "x-ash-proof", "x-ash-body-hash"]
        .map(|name| request.headers()[name].to_str().unwrap().to_owned());

    let response = axum::Router::new().fallback(show).layer(ash.layer()).oneshot(request).await;
    let shown = axum::body::to_bytes(response.unwrap().into_body(), 4096).await.unwrap();
    let shown = str::from_utf8(&shown).unwrap();
    assert!(shown.contains(&id) && !shown.contains(&proof) && !shown.contains(&hash), "{shown}");
}
