//! `ash request`: curl for a protected API.

use std::time::Duration;

use ash_client::{Client, Receipt};
use clap::Args;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Method, Url};
use serde_json::json;

use crate::input::{self, BodyType};
use crate::output::{self, Exit, Failure, Report};

#[derive(Args)]
pub(crate) struct Request {
    /// The URL, with http:// or https://
    url: String,
    /// The HTTP method [default: GET, or POST with a body]
    #[arg(short = 'X', long)]
    method: Option<String>,
    /// A header, which also goes to the context route
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// The body: the text itself, @FILE, or - for standard input
    #[arg(short = 'd', long, allow_hyphen_values = true)]
    body: Option<String>,
    /// What the body is
    #[arg(long, default_value = "json")]
    body_type: BodyType,
    /// Where contexts come from, relative to the URL
    #[arg(long, value_name = "URL", default_value = "/ash/context")]
    context_url: String,
    /// The context of the request that this one follows
    #[arg(long, value_name = "ID", requires = "previous_proof")]
    previous_context_id: Option<String>,
    /// The proof of the request that this one follows
    #[arg(long, value_name = "HEX", requires = "previous_context_id")]
    previous_proof: Option<String>,
    /// Also send x-ash-nonce, which servers built on the upstream SDKs demand
    #[arg(long)]
    upstream_server: bool,
    /// How long each HTTP exchange may take
    #[arg(long, value_name = "SECONDS", default_value_t = 30)]
    timeout: u32,
}

impl Request {
    pub(crate) async fn run(self) -> Result<Report, Failure> {
        let http = reqwest::Client::builder().timeout(Duration::from_secs(self.timeout.into()));
        let mut client = Client::new(http).map_err(failure)?.context_url(&self.context_url);
        if self.upstream_server {
            client = client.for_upstream_server();
        }
        let request = self.build(client.http())?;
        let response = match (&self.previous_context_id, &self.previous_proof) {
            (Some(id), Some(proof)) => {
                client.send_after(&Receipt::new(id.parse()?, proof.parse()?), request).await
            }
            _ => client.send(request).await,
        };
        let response = response.map_err(failure)?;

        let (status, receipt) = (response.status(), Receipt::of(&response).cloned());
        let body = response.bytes().await.map_err(|error| failure(error.into()))?;
        let json = json!({
            "status": status.as_u16(),
            "body": String::from_utf8_lossy(&body),
            "contextId": receipt.as_ref().map(|receipt| receipt.context_id().as_str()),
            "proof": receipt.as_ref().map(|receipt| receipt.proof().to_string()),
        });
        if status.is_success() {
            return Ok(Report::new(body, json));
        }
        output::remark(&format!("the server answered {status}"));
        Ok(Report::new(body, json).exit(Exit::Refused))
    }

    fn build(&self, http: &reqwest::Client) -> Result<reqwest::RequestBuilder, Failure> {
        let usage = |message: &str| Failure::usage(message.to_owned());
        let url =
            self.url.parse::<Url>().ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| usage("the URL is malformed, or lacks http:// or https://"))?;
        let method =
            self.method.as_deref().unwrap_or(if self.body.is_some() { "POST" } else { "GET" });
        let method: Method = method
            .to_ascii_uppercase()
            .parse()
            .map_err(|_| usage("the method is not an HTTP method"))?;

        let mut headers = HeaderMap::new();
        for (line, number) in self.header.iter().zip(1..) {
            // The line may be a credential, so the message does not quote it.
            let (name, value) = parse_header(line).ok_or_else(|| {
                usage(&format!("header {number} is not of the form `Name: value`"))
            })?;
            headers.try_append(name, value).map_err(|_| usage("there are too many headers"))?;
        }
        let mut request = http.request(method, url);
        if let Some(body) = &self.body {
            let body = input::read(body, self.body_type)?;
            if let Some(content_type) = self.body_type.kind().with(&body).content_type() {
                headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(content_type));
            }
            request = request.body(body);
        }
        Ok(request.headers(headers))
    }
}

fn parse_header(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    Some((name.trim().parse().ok()?, value.trim().parse().ok()?))
}

pub(crate) fn failure(error: ash_client::Error) -> Failure {
    match error {
        ash_client::Error::Unsignable(error) => error.into(),
        ash_client::Error::Refused(refusal) => Failure {
            error: ash_core::Error::new(refusal.code(), refusal.message().to_owned()),
            exit: Exit::Refused,
        },
        error => Failure::internal(&error),
    }
}
