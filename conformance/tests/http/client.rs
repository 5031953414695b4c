//! ash-client, against a real server and against scripted ones.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use ash_client::{Client, Error, ErrorCode, Receipt, Timestamp};
use ash_conformance::harness::install_tls;
use ash_core::Mode;
use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use serde_json::{Value, json};

use crate::apps::{App, Framework, ORDER};

on_both_adapters!(
    json_forms_and_empty_bodies_pass_in_every_mode,
    scopes_chains_and_credentials,
    the_middleware_layer_signs
);

fn client() -> Client {
    install_tls();
    Client::new(reqwest::Client::builder().no_proxy()).unwrap()
}

fn order() -> Value {
    serde_json::from_str(ORDER).unwrap()
}

fn json_forms_and_empty_bodies_pass_in_every_mode<F: Framework>() {
    for mode in [Mode::Minimal, Mode::Balanced, Mode::Strict] {
        let (app, client) =
            (App::<F>::with(|builder| builder.mode(mode).allow_raw_bodies()), client());
        let (http, fields) = (client.http(), [("q", "a b+c"), ("n", "2"), ("n", "1")]);
        let send = |request| {
            app.runtime
                .block_on(async { client.send(request).await.unwrap().text().await.unwrap() })
        };

        assert_eq!(
            send(http.put(app.url("/api/echo/caf\u{e9} x")).json(&order())),
            order().to_string()
        );
        assert_eq!(send(http.post(app.url("/api/echo")).body("raw")), "raw");
        assert_eq!(send(http.delete(app.url("/api/echo??a#b"))), "");
        assert!(
            send(http.get(app.url("/app/facts")).query(&fields)).contains("n=1&n=2&q=a%20b%2Bc")
        );

        let read = send(http.post(app.url("/app/form")).form(&fields));
        let (kept, sorted) = (json!(fields), json!([fields[2], fields[1], fields[0]]));
        assert_eq!(read, if mode == Mode::Strict { sorted } else { kept }.to_string());
    }
}

fn scopes_chains_and_credentials<F: Framework>() {
    let (app, client) = (App::<F>::start(), client());
    let post = |path| client.http().post(app.url(path)).header("x-demo-user", "kim");
    app.runtime.block_on(async {
        assert_eq!(client.send(post("/api/me")).await.unwrap().status(), 200);
        assert_eq!(
            client.send(post("/api/checkout")).await.unwrap_err().code(),
            Some(ErrorCode::ChainBroken)
        );

        let ordered = client.send(post("/api/orders").json(&order())).await.unwrap();
        let receipt = Receipt::of(&ordered).unwrap();
        assert_eq!(client.send_after(receipt, post("/api/checkout")).await.unwrap().status(), 200);
        let Err(Error::Refused(again)) = client.send_after(receipt, post("/api/checkout")).await
        else {
            panic!()
        };
        assert!(again.status() == 474 && again.message().contains("already continued"));

        let stream =
            reqwest::Body::wrap_stream(futures_util::stream::iter([Ok::<_, std::io::Error>("{}")]));
        let broken = post("/api/echo").header("content-type", "application/json").body("{");
        for unsignable in [post("/api/echo").body(stream), broken] {
            assert!(matches!(client.send(unsignable).await, Err(Error::Unsignable(_))));
        }
    });
}

fn the_middleware_layer_signs<F: Framework>() {
    struct SignIn;

    #[ash_store::async_trait]
    impl reqwest_middleware::Middleware for SignIn {
        async fn handle(
            &self,
            mut request: reqwest::Request,
            extensions: &mut http::Extensions,
            next: reqwest_middleware::Next<'_>,
        ) -> reqwest_middleware::Result<reqwest::Response> {
            request.headers_mut().insert("x-demo-user", "kim".parse().unwrap());
            next.run(request, extensions).await
        }
    }

    let (app, client) = (App::<F>::start(), client().into_middleware().with(SignIn).build());
    app.runtime.block_on(async {
        assert_eq!(client.post(app.url("/api/me")).send().await.unwrap().status(), 200);
        let ordered = client.post(app.url("/api/orders")).send().await.unwrap();
        let checkout = || {
            client
                .post(app.url("/api/checkout"))
                .with_extension(Receipt::of(&ordered).unwrap().clone())
        };
        assert_eq!(checkout().send().await.unwrap().status(), 200);
        let Err(reqwest_middleware::Error::Middleware(error)) = checkout().send().await else {
            panic!()
        };
        assert_eq!(error.downcast_ref::<Error>().unwrap().code(), Some(ErrorCode::ChainBroken));
    });
}

/// A server that issues contexts as upstream's do, and gives every other request one answer.
struct Scripted {
    url: String,
    seen: Arc<Mutex<Vec<(String, HeaderMap)>>>,
}

impl Scripted {
    async fn start(
        answer: impl Fn(&HeaderMap) -> Response + Clone + Send + Sync + 'static,
    ) -> Self {
        let seen = Arc::<Mutex<Vec<_>>>::default();
        let log = Arc::clone(&seen);
        let app = Router::new().fallback(move |request: Request| async move {
            let mut log = log.lock().unwrap();
            log.push((request.uri().path().to_owned(), request.headers().clone()));
            match request.uri().path() {
                "/ash/context" => Json(
                    json!({ "contextId": format!("c{}", log.len()), "nonce": "ab".repeat(16) }),
                )
                .into_response(),
                _ => answer(request.headers()),
            }
        });
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, app).into_future());
        Self { url, seen }
    }

    async fn call(&self, client: &Client) -> Result<reqwest::Response, Error> {
        client
            .send(
                client
                    .http()
                    .post(format!("{}/pay", self.url))
                    .bearer_auth("token")
                    .header("if-match", "1"),
            )
            .await
    }

    fn seen(&self, path: &str) -> Vec<HeaderMap> {
        self.seen
            .lock()
            .unwrap()
            .iter()
            .filter(|(seen, _)| seen == path)
            .map(|(_, headers)| headers.clone())
            .collect()
    }
}

fn refusal(code: ErrorCode, status: u16) -> Response {
    let body = Json(json!({ "error": code.as_str(), "message": "no" }));
    (StatusCode::from_u16(status).unwrap(), [("retry-after", "7")], body).into_response()
}

#[tokio::test]
async fn it_retries_once_and_only_where_the_handler_cannot_have_run() {
    use ErrorCode::*;
    for (code, status, attempts) in [
        (ContextNotFound, 450, 2),
        (ContextExpired, 451, 2),
        (ContextExpired, 403, 2),
        (TimestampInvalid, 482, 2),
        (ContextAlreadyUsed, 452, 1),
        (ProofInvalid, 460, 1),
        (Internal, 500, 1),
        (RateLimited, 429, 1),
    ] {
        let server = Scripted::start(move |_| refusal(code, status)).await;
        let Err(Error::Refused(refused)) = server.call(&client()).await else { panic!("{code}") };
        assert_eq!((refused.code(), refused.retry_after()), (code, Some(Duration::from_secs(7))));
        let sent = server.seen("/pay");
        assert_eq!((sent.len(), server.seen("/ash/context").len()), (attempts, attempts), "{code}");
        assert!(attempts == 1 || sent[0]["x-ash-context-id"] != sent[1]["x-ash-context-id"]);
    }
}

#[tokio::test]
async fn a_refusal_of_unknown_length_is_recognized() {
    let chunked = |body: axum::body::Body| axum::body::Body::from_stream(body.into_data_stream());
    let server = Scripted::start(move |_| refusal(ErrorCode::Internal, 500).map(chunked)).await;
    assert_eq!(server.call(&client()).await.unwrap_err().code(), Some(ErrorCode::Internal));
}

#[tokio::test]
async fn a_lost_response_is_not_sent_again() {
    let lose = || futures_util::stream::iter([Err::<String, _>(std::io::Error::other("lost"))]);
    let server =
        Scripted::start(move |_| axum::body::Body::from_stream(lose()).into_response()).await;
    let outcome = async { Ok::<_, Error>(server.call(&client()).await?.text().await?) };
    assert!(matches!(outcome.await, Err(Error::Http(_))));
    assert_eq!(server.seen("/pay").len(), 1);
}

#[tokio::test]
async fn it_corrects_its_clock_from_the_date_header() {
    let server = Scripted::start(|headers| {
        let now = SystemTime::now() + Duration::from_secs(600);
        let sent: Timestamp = headers["x-ash-ts"].to_str().unwrap().parse().unwrap();
        match sent.check_fresh(now.into(), Duration::from_secs(30), Duration::from_secs(30)) {
            Ok(()) => ().into_response(),
            Err(error) => ([("date", httpdate::fmt_http_date(now))], refusal(error.code(), 482))
                .into_response(),
        }
    })
    .await;
    let client = client();
    for sent_so_far in [2, 3] {
        assert_eq!(server.call(&client).await.unwrap().status(), 200);
        assert_eq!(server.seen("/pay").len(), sent_so_far);
    }
}

#[tokio::test]
async fn a_handlers_own_error_comes_back_whole() {
    for status in [404, 451] {
        let body = json!({ "error": "no such order" });
        let answer =
            (StatusCode::from_u16(status).unwrap(), [("x-trace", "1")], Json(body.clone()));
        let server = Scripted::start(move |_| answer.clone().into_response()).await;
        let response = server.call(&client()).await.unwrap();
        assert!(
            response.status() == status
                && response.url().path() == "/pay"
                && response.headers()["x-trace"] == "1"
        );
        assert_eq!((response.json::<Value>().await.unwrap(), server.seen("/pay").len()), (body, 1));
    }
}

#[tokio::test]
async fn no_header_crosses_a_redirect() {
    let server =
        Scripted::start(|_| axum::response::Redirect::temporary("/elsewhere").into_response())
            .await;
    assert_eq!(server.call(&client()).await.unwrap().status(), 307);
    assert!(matches!(
        server.call(&client().context_url("/moved")).await,
        Err(Error::NoContext { .. })
    ));
    assert!(server.seen("/elsewhere").is_empty());
}

#[tokio::test]
async fn credentials_go_to_the_same_origin_and_the_nonce_only_to_upstream_servers() {
    let (server, other) = (
        Scripted::start(|_| ().into_response()).await,
        Scripted::start(|_| ().into_response()).await,
    );
    server.call(&client()).await.unwrap();
    let asked = &server.seen("/ash/context")[0];
    assert!(asked["authorization"] == "Bearer token" && !asked.contains_key("if-match"));
    assert!(!server.seen("/pay")[0].contains_key("x-ash-nonce"));

    server
        .call(&client().for_upstream_server().context_url(&format!("{}/ash/context", other.url)))
        .await
        .unwrap();
    assert!(!other.seen("/ash/context")[0].contains_key("authorization"));
    assert_eq!(server.seen("/pay")[1]["x-ash-nonce"], "ab".repeat(16));
}
