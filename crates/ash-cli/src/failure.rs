//! Why a command or a call has no result, as text and as JSON.

use std::fmt;

use ash_client::Refusal;
use ash_core::{ContextId, Error, ErrorCode};
use serde_json::Value;

use crate::output::Exit;

pub(crate) struct Failure {
    /// Such as `ASH_PROOF_INVALID`.
    pub(crate) code: &'static str,
    pub(crate) status: u16,
    pub(crate) message: String,
    pub(crate) exit: Exit,
    /// For a failed call, whether the server's handler may have run in spite of the failure.
    pub(crate) may_have_run: Option<bool>,
    /// The id of the context that the call was signed with, for searching the server's log.
    context_id: Option<ContextId>,
    /// The handler's status, if the server kept its answer without the body.
    handler_status: Option<u16>,
}

impl Failure {
    pub(crate) fn usage(message: String) -> Self {
        Error::new(ErrorCode::Validation, message).into()
    }

    pub(crate) fn internal(error: &(dyn std::error::Error + 'static)) -> Self {
        let mut message = error.to_string();
        for cause in
            std::iter::successors(error.source(), |cause| cause.source()).map(|c| c.to_string())
        {
            if !message.contains(&cause) {
                message = format!("{message}: {cause}");
            }
        }
        Error::new(ErrorCode::Internal, message).into()
    }

    /// A failure from reqwest. Its message would include the URL, whose path and query may hold a
    /// secret, so the URL is cut down to its origin.
    pub(crate) fn http(error: reqwest::Error) -> Self {
        let origin = error.url().and_then(|url| url.origin().ascii_serialization().parse().ok());
        Self::internal(&match origin {
            Some(origin) => error.with_url(origin),
            None => error.without_url(),
        })
    }

    /// The context route gave this response, which is neither a context nor a refusal by ASH.
    pub(crate) fn no_context(response: &reqwest::Response) -> Self {
        let (path, status) = (response.url().path(), response.status());
        let message = format!(
            "the context route {path} answered {status} without a context; check the credentials \
             and --context-url"
        );
        let failure = Self::usage(message).of_call(ash_client::may_have_run(response), None);
        // The protocol has no code for this, since whatever answered was not ASH.
        Self {
            code: "CONTEXT_ROUTE_FAILED",
            status: status.as_u16(),
            exit: Exit::Refused,
            ..failure
        }
    }

    /// Adds what is known about the call that failed.
    pub(crate) fn of_call(self, may_have_run: bool, context_id: Option<&ContextId>) -> Self {
        Self { may_have_run: Some(may_have_run), context_id: context_id.cloned(), ..self }
    }

    /// Sets the context id, unless the failure already has one.
    pub(crate) fn or_in_context(self, context_id: Option<ContextId>) -> Self {
        Self { context_id: self.context_id.or(context_id), ..self }
    }

    /// Says what to do next, if it is unknown whether the call has run.
    pub(crate) fn with_advice(mut self, advice: Option<&str>) -> Self {
        let is_in_doubt = self.may_have_run == Some(true) && self.handler_status.is_none();
        if let Some(advice) = advice.filter(|_| is_in_doubt) {
            self.message = warn_of_doubt(&self.message, advice);
        }
        self
    }

    pub(crate) fn json(&self) -> Value {
        let fields = [
            ("error", Some(self.code.into())),
            ("message", Some(self.message.as_str().into())),
            ("httpStatus", Some(self.status.into())),
            ("mayHaveRun", self.may_have_run.map(Value::from)),
            ("contextId", self.context_id.as_ref().map(|id| id.as_str().into())),
            ("handlerStatus", self.handler_status.map(Value::from)),
        ];
        fields.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
    }
}

pub(crate) fn warn_of_doubt(message: &str, advice: &str) -> String {
    format!("{message}. The call may have run: {advice}")
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code, self.message)?;
        self.context_id.as_ref().map_or(Ok(()), |id| write!(f, " (context {id})"))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = error.code();
        Self {
            code: code.as_str(),
            status: code.status(),
            message: error.message().to_owned(),
            exit: if code == ErrorCode::Internal { Exit::Internal } else { Exit::Usage },
            may_have_run: None,
            context_id: None,
            handler_status: None,
        }
    }
}

impl From<&Refusal> for Failure {
    fn from(refusal: &Refusal) -> Self {
        let mut message = refusal.message().to_owned();
        if let Some(status) = refusal.handler_status() {
            message +=
                &format!(" (the handler ran and answered {status}, but its body was not kept)");
        }
        let failure = Self::from(Error::new(refusal.code(), message));
        Self {
            exit: Exit::Refused,
            handler_status: refusal.handler_status().map(|status| status.as_u16()),
            ..failure.of_call(refusal.may_have_run(), refusal.context_id().as_ref())
        }
    }
}

impl From<ash_client::Error> for Failure {
    fn from(error: ash_client::Error) -> Self {
        let (may_have_run, context_id) = (error.may_have_run(), error.context_id());
        let failure = match error {
            ash_client::Error::Unsignable(error) => error.into(),
            ash_client::Error::Refused(refusal) => (&refusal).into(),
            ash_client::Error::Http(error) => Self::http(error),
            error => Self::internal(&error),
        };
        failure.of_call(may_have_run, context_id.as_ref())
    }
}
