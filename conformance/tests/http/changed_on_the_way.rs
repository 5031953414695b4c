//! The Rust client names the part of its request that a gateway has changed.

use std::sync::{Arc, Mutex};

use ash_client::Client;
use ash_conformance::harness::{Api, Call, install_tls};
use axum::body::Bytes;
use axum::http::Response;
use axum::http::request::Parts;

use crate::apps::{App, Framework};

on_both_adapters!(with_a_context, with_a_page);

type Change = fn(Call) -> Call;

const CHANGES: [(&str, Change); 4] = [
    ("method", |call| Call { method: "PUT".into(), ..call }),
    ("path", |call| call.target("/api/echo/hidden?card=hidden")),
    ("query", |call| call.target("/api/echo?card=hidden&utm=1")),
    ("body", |call| call.body(r#"{"pin":"hidden","tip":1}"#)),
];

/// The requests that a gateway has changed, by their context ids.
type Changed = Arc<Mutex<Vec<String>>>;

/// A gateway to `api`, which changes each request that has the `card` in its query.
async fn gateway(api: Api, change: Change, changed: Changed) -> Api {
    let forward = move |head: Parts, body: Bytes| async move {
        let mut call = Call::new(&format!("{} {}", head.method, head.uri)).body(body);
        for (name, value) in &head.headers {
            call = call.header(name.as_str(), value.to_str().unwrap());
        }
        call = call.without("host").without("content-length");
        if call.target.contains("card") {
            changed.lock().unwrap().push(call.get("x-ash-context-id").unwrap().to_owned());
            call = change(call);
        }
        let answer = tokio::task::spawn_blocking(move || api.send(&call)).await.unwrap();
        let response = (answer.headers.iter())
            .fold(Response::builder(), |response, (name, value)| response.header(name, value));
        response.status(answer.status).body(axum::body::Body::from(answer.body)).unwrap()
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(forward)).into_future());
    Api(address)
}

fn assert_each_change_is_named<F: Framework>(app: &App<F>, id_prefix: &str) {
    install_tls();
    for (part, change) in CHANGES {
        let changed = Changed::default();
        let error = app.runtime.block_on(async {
            let gateway = gateway(**app, change, Arc::clone(&changed)).await;
            let client = Client::new(reqwest::Client::builder().no_proxy()).unwrap();
            let post = |target| {
                let request = client.http().post(gateway.url(target));
                client.send(request.json(&serde_json::json!({ "pin": "hidden" })))
            };
            // The first call fetches the book, if the server has books.
            assert_eq!(post("/api/echo").await.unwrap().status(), 200);
            post("/api/echo?card=hidden").await.unwrap_err().to_string()
        });
        assert!(error.contains(&format!("the {part} changed on the way")), "{error}");
        assert!(!error.contains("hidden") && !error.contains("PUT"), "{error}");
        let changed = changed.lock().unwrap();
        assert!(matches!(&changed[..], [id] if id.starts_with(id_prefix)), "{changed:?}");
    }
}

fn with_a_context<F: Framework>() {
    assert_each_change_is_named(&App::<F>::start(), "ash_");
}

fn with_a_page<F: Framework>() {
    assert_each_change_is_named(&App::<F>::with(|builder| builder.books("* /api/*")), "ashb_");
}
