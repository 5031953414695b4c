//! The vectors of how a query and a form are spelt when they are sent.

use ash_client::CallOptions;
use axum::Router;
use axum::extract::RawQuery;
use serde_json::{Value, json};

use crate::{cases, client, serve};

#[tokio::test]
async fn a_query_and_a_form_are_sent_as_the_vectors_say() {
    let echo = async |RawQuery(query): RawQuery, form: String| query.unwrap_or(form);
    let (url, client) = (serve(Router::new().fallback(echo)).await, client());
    for case in cases::<Value>("spelling") {
        let (input, text) = (&case["input"], case["input"]["text"].as_str().unwrap());
        let context = json!({ "contextId": "c1", "nonce": "ab".repeat(16), "mode": input["mode"] });
        let options = CallOptions::new().context(serde_json::from_value(context).unwrap());
        let form = client.http().post(&url).body(text.to_owned());
        let form = form.header("content-type", "application/x-www-form-urlencoded");
        let query =
            (input["onlyForm"] != true).then(|| client.http().post(format!("{url}?{text}")));
        for request in query.into_iter().chain([form]) {
            let sent = client.send_with(&options, request).await.unwrap().text().await.unwrap();
            assert_eq!(sent, case["expected"], "{}", case["id"]);
        }
    }
}
