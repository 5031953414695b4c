//! What reqwest and the layers around ASH do by themselves: retries, decompression and errors.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use ash_axum::{Ash, MemoryStore};
use ash_client::{CallOptions, Client, Delivery, Error, may_have_run};
use ash_conformance::harness::{free_port, install_tls};
use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use reqwest_middleware::{Middleware, Next};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::{client, serve};

fn given() -> CallOptions {
    let context = json!({ "contextId": "given", "nonce": "ab".repeat(16) });
    CallOptions::new().context(serde_json::from_value(context).unwrap())
}

/// Reads one request, and then dies without an answer.
async fn dying_server() -> String {
    let listener = TcpListener::bind(("127.0.0.1", free_port())).await.unwrap();
    let url = format!("http://{}/pay", listener.local_addr().unwrap());
    tokio::spawn(async move {
        let (mut socket, _) = listener.accept().await.unwrap();
        drop(listener);
        assert!(socket.read(&mut [0; 4096]).await.unwrap() > 0);
    });
    url
}

/// Sends a request again after an error. With a URL, it first fetches a token from there.
struct Retry(Option<String>);

#[ash_store::async_trait]
impl Middleware for Retry {
    async fn handle(
        &self,
        request: reqwest::Request,
        extensions: &mut http::Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<reqwest::Response> {
        next.clone().run(request.try_clone().unwrap(), extensions).await.unwrap_err();
        if let Some(url) = &self.0 {
            let client = client();
            client
                .send(client.http().post(url))
                .await
                .map_err(reqwest_middleware::Error::middleware)?;
        }
        next.run(request, extensions).await
    }
}

#[tokio::test]
async fn reqwests_own_retry_does_not_hide_a_copy_that_arrived() {
    install_tls();
    let always = reqwest::retry::for_host("127.0.0.1").classify_fn(|exchange| exchange.retryable());
    let client = Client::new(reqwest::Client::builder().no_proxy().retry(always)).unwrap();
    let error = client.send_with(&given(), client.http().post(dying_server().await)).await;
    let error = error.unwrap_err();
    assert!(error.may_have_run() && error.to_string().contains("given"), "{error}");
    assert_eq!(error.context_id().unwrap().as_str(), "given");
}

#[tokio::test]
async fn nor_does_a_layer_below_ash_that_retries() {
    let client = client().into_middleware().with(Retry(None)).build();
    let error = client.post(dying_server().await).with_extension(given()).send().await.unwrap_err();
    assert!(error.is_connect() && may_have_run(&error), "{error}");
}

#[tokio::test]
async fn a_later_try_that_cannot_get_a_token_may_have_run() {
    let token_server = format!("http://127.0.0.1:{}/token", free_port());
    let client = client().into_middleware_under(|layers| layers.with(Retry(Some(token_server))));
    let request = client.build().post(dying_server().await).with_extension(given());
    let error = request.send().await.unwrap_err();
    assert!(may_have_run(&error) && error.to_string().contains("context given"), "{error}");
}

#[tokio::test]
async fn an_error_without_our_mark_may_have_run() {
    let (client, closed) = (client(), format!("http://127.0.0.1:{}/pay", free_port()));
    let refused = client.send_with(&given(), client.http().post(&closed)).await.unwrap_err();
    let Error::Http(refused) = refused else { panic!("{refused}") };
    assert!(!may_have_run(&refused) && may_have_run(&refused.without_url()));
    assert!(may_have_run(&client.http().post(&closed).send().await));
    assert!(!may_have_run(&client.send(client.http().post("no url")).await));
}

#[tokio::test]
async fn a_request_that_http2_has_not_processed_is_sent_again() {
    const SETTINGS: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];
    const HEADERS_OF_STREAM_1: [u8; 6] = [1, 5, 0, 0, 0, 1];
    let go_away = [0, 0, 8, 7, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    // After REFUSED_STREAM the connection stays, and stream 3 is answered with 200.
    let refused_stream = [0, 0, 4, 3, 0, 0, 0, 0, 1, 0, 0, 0, 7];
    let ok_on_stream_3 = [0, 0, 1, 1, 5, 0, 0, 0, 3, 0x88];
    for is_going_away in [true, false] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/pay", listener.local_addr().unwrap());
        tokio::spawn(async move {
            let (mut socket, _) = listener.accept().await.unwrap();
            socket.write_all(&SETTINGS).await.unwrap();
            let (mut received, mut wanted) = (Vec::new(), HEADERS_OF_STREAM_1);
            let frames: &[&[u8]] =
                if is_going_away { &[&go_away] } else { &[&refused_stream, &ok_on_stream_3] };
            for frame in frames {
                while !received.windows(6).any(|bytes| bytes == wanted) {
                    assert!(socket.read_buf(&mut received).await.unwrap() > 0);
                }
                socket.write_all(frame).await.unwrap();
                wanted[5] = 3;
            }
            axum::serve(listener, Router::new().fallback(async || ())).await.unwrap();
        });
        install_tls();
        let client = Client::new(reqwest::Client::builder().no_proxy().http2_prior_knowledge());
        let client = client.unwrap();
        assert_eq!(
            client.send_with(&given(), client.http().post(url)).await.unwrap().status(),
            200
        );
    }
}

#[tokio::test]
async fn a_compressed_answer_that_breaks_off_is_fetched_again() {
    for content_type in ["application/json", "text/plain"] {
        let ash = Ash::builder(MemoryStore::new()).keep_answers("* /pay").build().unwrap();
        let runs = Arc::new(AtomicU32::new(0));
        let counted = Arc::clone(&runs);
        let pay = async move || (counted.fetch_add(1, SeqCst) + 1).to_string();
        let compress_and_cut = move |response: Response| async move {
            if !response.status().is_success() {
                return response;
            }
            let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            gzip.write_all(b"1").unwrap();
            let start = stream::iter([Ok(gzip.finish().unwrap()[..12].to_vec())]);
            // The pause lets the server flush the head.
            let cut =
                stream::once(tokio::task::yield_now()).map(|()| Err(std::io::Error::other("cut")));
            let headers = [
                ("content-type", content_type),
                ("content-encoding", "gzip"),
                ("vary", "accept-encoding"),
            ];
            (headers, Body::from_stream(start.chain(cut))).into_response()
        };
        let app = Router::new().route("/pay", axum::routing::post(pay)).route_layer(ash.layer());
        let app = app.layer(axum::middleware::map_response(compress_and_cut));
        let (url, client) = (serve(app.merge(ash.context_route())).await, client());

        let response = client.send(client.http().post(format!("{url}/pay"))).await.unwrap();
        assert!(Delivery::of(&response).unwrap().is_replayed());
        assert_eq!((response.text().await.unwrap().as_str(), runs.load(SeqCst)), ("1", 1));
    }
}
