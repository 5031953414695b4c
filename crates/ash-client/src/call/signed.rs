//! Signs a request, sends one copy of it, and decrypts its kept answer.

use ash_core::{ContextId, ErrorCode, Mode, Timestamp};
use reqwest::header::{CONTENT_LENGTH, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Request, Response, StatusCode};

use crate::context::Signing;
use crate::options::AnyContext;
use crate::state::ClientState;
use crate::transport::Transport;
use crate::{CallOptions, Delivery, Error, IssuedContext, Receipt, Refusal};
use crate::{body, refusal, request, spelling};

/// A signed request. Every copy that is sent is identical, byte for byte.
pub(super) struct SignedRequest {
    request: Request,
    context_id: ContextId,
    proof: String,
    pub(super) timestamp: Timestamp,
    /// Absent under ASHv1, which has neither chains nor kept answers.
    signing: Option<Signing>,
    /// The server has announced that it keeps the answer, so the request may be sent again.
    pub(super) keeps_answer: bool,
}

impl SignedRequest {
    pub(super) fn new(
        request: &Request,
        context: &AnyContext,
        timestamp: Timestamp,
        client: &ClientState,
        options: &CallOptions,
    ) -> Result<Self, Error> {
        let mut request = request::copy(request)?;
        match context {
            AnyContext::Current(context) => {
                let context = with_choices(context.clone(), client, options);
                if context.mode == Some(Mode::Strict) {
                    spelling::sort_for_strict(&mut request)?;
                }
                let mut signing = context.sign(&request, timestamp)?;
                request.headers_mut().extend(std::mem::take(&mut signing.headers));
                Ok(Self {
                    context_id: signing.receipt.context_id().clone(),
                    proof: signing.receipt.proof().to_string(),
                    signing: Some(signing),
                    keeps_answer: !request::is_read(&request) && context.keeps_answer_to(&request),
                    timestamp,
                    request,
                })
            }
            #[cfg(feature = "v1")]
            AnyContext::V1(context) => {
                let proof = context.sign(&mut request, &client.v1.clone().unwrap_or_default())?;
                let context_id = context.id.clone();
                Ok(Self {
                    request,
                    context_id,
                    proof,
                    timestamp,
                    signing: None,
                    keeps_answer: false,
                })
            }
        }
    }

    /// Sends one copy. If the refusal holds the kept answer to an earlier copy, this returns that
    /// answer.
    pub(super) async fn send(
        &self,
        transport: &mut Transport<'_>,
        is_idempotent: bool,
    ) -> Result<Response, Error> {
        let mut response = transport.execute(request::copy(&self.request)?).await?;
        if let Some(answer) = self.open_answer(&mut response) {
            return self.replay(answer).await;
        }
        // Buffer a short body here. If it breaks off, the call is then still running and can retry.
        if (self.keeps_answer || is_idempotent)
            && (response.status().as_u16() < 400 || refusal::is_verified(&response))
            && let Some(patience) = body::patience_for(&response)
        {
            response = body::peek(response, patience).await?.0;
        }
        if let Some((refusal, signing)) =
            response.extensions_mut().get_mut::<Refusal>().zip(self.signing.as_ref())
        {
            refusal.name_changed_parts(&signing.seen());
        }
        let receipt = self.signing.as_ref().map(|signing| signing.receipt.clone());
        Ok(self.label(response, receipt, self.proof.clone(), false))
    }

    /// If the server did not keep the body, there is no response to return, so the status and
    /// headers are added to the refusal instead.
    fn open_answer(&self, response: &mut Response) -> Option<OpenedAnswer> {
        let refusal = response.extensions_mut().get_mut::<Refusal>();
        let refusal = refusal.filter(|refusal| refusal.code() == ErrorCode::ContextAlreadyUsed)?;
        let sealed = refusal.details.answer.take()?;
        let answer = self.signing.as_ref()?.answer_key().open(&sealed).ok()?;

        let status = StatusCode::from_u16(answer.status).ok()?;
        let mut headers = HeaderMap::new();
        for (name, value) in answer.headers {
            let (name, value) =
                (HeaderName::try_from(name).ok()?, HeaderValue::try_from(value).ok()?);
            headers.try_append(name, value).ok()?;
        }
        let Some(body) = answer.body else {
            refusal.details.handler_head = Some((status, headers));
            return None;
        };
        headers.try_insert(CONTENT_LENGTH, body.len().into()).ok()?;
        let mut response = http::Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Some(OpenedAnswer {
            response,
            receipt: Receipt::new(self.context_id.clone(), answer.proof),
        })
    }

    async fn replay(&self, answer: OpenedAnswer) -> Result<Response, Error> {
        let response = body::with_url(answer.response, self.request.url().clone());
        let response = refusal::recognize(response, self.request.method()).await?;
        let proof = answer.receipt.proof().to_string();
        Ok(self.label(response, Some(answer.receipt), proof, true))
    }

    fn label(
        &self,
        mut response: Response,
        receipt: Option<Receipt>,
        proof: String,
        is_replayed: bool,
    ) -> Response {
        if let Some(receipt) = receipt.filter(|_| Refusal::of(&response).is_none()) {
            response.extensions_mut().insert(receipt);
        }
        // The round trips are counted when the call ends.
        let context_id = self.context_id.clone();
        response.extensions_mut().insert(Delivery {
            context_id,
            proof,
            round_trips: 0,
            is_replayed,
        });
        response
    }
}

struct OpenedAnswer {
    response: http::Response<Vec<u8>>,
    /// The receipt of the copy that ran. Its proof differs from the last copy's if the call was
    /// signed again with a new timestamp.
    receipt: Receipt,
}

/// Applies the client's settings and the call's options to a context.
fn with_choices(
    mut context: IssuedContext,
    client: &ClientState,
    options: &CallOptions,
) -> IssuedContext {
    if let Some(scope) = &options.scope {
        context = context.scope(scope.clone());
    }
    if let Some(previous) = &options.previous {
        context = context.after(previous);
    }
    if client.sends_nonce {
        context = context.for_upstream_server();
    }
    if client.null_gaps {
        context = context.null_gaps();
    }
    context
}
