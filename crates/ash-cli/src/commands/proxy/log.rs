//! One line on standard error for each call. It never holds a query, a header or a body.

use std::time::Instant;

use axum::http::request::Parts;
use serde_json::{Map, Value, json};

use super::ending::Ending;
use crate::commands::progress::Progress;
use crate::output;

/// The longest method and path that are logged in full.
const MAX_CHARS: usize = 256;

/// The log line of one call. It is written on drop, so that a cancelled call is logged too.
pub(super) struct Entry {
    method: String,
    path: String,
    started_at: Instant,
    progress: Progress,
    as_json: bool,
    /// Absent until the call has ended.
    outcome: Option<Outcome>,
}

#[derive(Default)]
struct Outcome {
    status: Option<u16>,
    is_replayed: bool,
    may_have_run: Option<bool>,
    error: Option<&'static str>,
    message: Option<String>,
}

impl Entry {
    pub(super) fn start(head: &Parts, progress: Progress, as_json: bool) -> Self {
        let shorten = |text: &str| text.chars().take(MAX_CHARS).collect();
        // Drop path parameters such as `;jsessionid=`, which can hold secrets just as a query can.
        let path = head.uri.path().split(';').next().unwrap_or_default();
        let (method, path) = (shorten(head.method.as_str()), shorten(path));
        Self { method, path, started_at: Instant::now(), progress, as_json, outcome: None }
    }

    pub(super) fn end(&mut self, ending: &Ending) {
        self.outcome = Some(match ending {
            Ok(answer) => Outcome {
                status: Some(answer.response.status().as_u16()),
                is_replayed: answer.is_replayed,
                ..Outcome::default()
            },
            Err(problem) => Outcome {
                status: Some(problem.status().as_u16()),
                is_replayed: false,
                may_have_run: problem.failure().may_have_run,
                error: Some(problem.failure().code),
                message: problem.message_for_log().map(str::to_owned),
            },
        });
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let sent = self.progress.sent();
        let outcome = self.outcome.take().unwrap_or_else(|| Outcome {
            may_have_run: Some(sent.has_request),
            message: Some("the caller hung up".to_owned()),
            ..Outcome::default()
        });
        let millis = self.started_at.elapsed().as_micros() as f64 / 1000.0;
        let details = [
            ("contextId", sent.context_id.map(|id| Value::from(id.as_str()))),
            ("replayed", outcome.is_replayed.then_some(true.into())),
            ("mayHaveRun", outcome.may_have_run.map(Value::from)),
            ("error", outcome.error.map(Value::from)),
            ("message", outcome.message.map(Value::from)),
        ];
        let details = details.into_iter().filter_map(|(key, value)| Some((key, value?)));

        let Self { method, path, .. } = self;
        if self.as_json {
            let call = [
                ("method", method.as_str().into()),
                ("path", path.as_str().into()),
                ("status", outcome.status.into()),
                ("durationMs", millis.into()),
            ];
            let fields = call.into_iter().chain(details).map(|(key, value)| (key.into(), value));
            output::remark_json(&fields.collect::<Map<_, _>>().into());
        } else {
            let status = outcome.status.map_or_else(|| "-".to_owned(), |status| status.to_string());
            let details: String = details.map(|(key, value)| format!(" {key}={value}")).collect();
            output::remark(&format!("{method} {path} {status} {millis:.1}ms{details}"));
        }
    }
}

/// Logs a message about the proxy itself, not about a call.
pub(super) fn notice(message: &str, as_json: bool) {
    if as_json {
        output::remark_json(&json!({ "message": message }));
    } else {
        output::remark(message);
    }
}
