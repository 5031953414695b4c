//! What `ash request` says about the response that a call ended with.

use ash_client::{ContextId, Delivery, Refusal};
use reqwest::Response;
use serde_json::json;

use super::heads;
use crate::commands::doubt::is_gateway_failure;
use crate::failure::warn_of_doubt;
use crate::output::{Exit, Failure, Report};

pub(super) struct Outcome {
    pub(super) report: Report,
    /// The error message for standard error. It is not printed with `--json`.
    pub(super) complaint: Option<String>,
}

impl Outcome {
    /// Reads the response into a report. `advice` is added to the message if the call may have run
    /// and its handler's response is unknown.
    pub(super) async fn read(
        response: Response,
        with_head: bool,
        is_saved: bool,
        advice: Option<&str>,
    ) -> Result<Self, Failure> {
        let status = response.status();
        let (delivery, refusal) =
            (Delivery::of(&response).cloned(), Refusal::of(&response).cloned());
        let may_have_run = ash_client::may_have_run(&response);
        let no_context = Failure::no_context(&response);
        let hides_answer = may_have_run && is_gateway_failure(&response);
        let head = with_head.then(|| (heads::text(&response), heads::json(&response)));
        let context_id = delivery.as_ref().map(Delivery::context_id);
        let body = response.bytes().await;
        let body = body.map_err(|error| Failure::http(error).of_call(may_have_run, context_id))?;

        let json = json!({
            "status": status.as_u16(),
            "body": String::from_utf8_lossy(&body),
            "contextId": context_id.map(ContextId::as_str),
            "proof": delivery.as_ref().map(Delivery::proof),
            "replayed": delivery.as_ref().is_some_and(Delivery::is_replayed),
        });
        let mut report = Report::new(body, json);
        let complaint = match (refusal, context_id) {
            (Some(refusal), _) => {
                let failure = Failure::from(&refusal).with_advice(advice);
                report.json = failure.json();
                // Do not print the refusal's body, since the error message says the same.
                if !with_head && !is_saved {
                    report.text.clear();
                }
                Some(format!("error: {failure}"))
            }
            (None, None) => {
                report.set("error", no_context.code);
                report.set("httpStatus", no_context.status);
                report.set("message", no_context.message.as_str());
                Some(format!("error: {}", no_context.message))
            }
            (None, Some(_)) if status.is_success() => None,
            (None, Some(id)) => {
                let mut message = format!("the server answered {status}");
                if let Some(advice) = advice.filter(|_| hides_answer) {
                    message = warn_of_doubt(&message, advice);
                }
                Some(format!("{message} (context {id})"))
            }
        };
        if complaint.is_some() {
            report.exit = Exit::Refused;
            report.set("mayHaveRun", may_have_run);
        }
        if let Some((text, json)) = head {
            report.text.splice(..0, text);
            report.set("headers", json);
        }
        Ok(Self { report, complaint })
    }
}
