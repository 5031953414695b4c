//! Brings a request into the form in which it is signed.

use reqwest::Request;

use crate::may_have_run::clear_verdict;
use crate::options::AnyContext;
use crate::state::ClientState;
use crate::{CallOptions, Error, request, spelling};

pub(super) async fn prepare(
    request: &mut Request,
    client: &ClientState,
    options: &CallOptions,
) -> Result<(), Error> {
    check_options(client, options)?;
    clear_verdict(request.url_mut());
    request::read_stream(request).await?;
    spelling::escape_semicolons(request)?;
    // Escaping the query changes the binding, so skip it if the caller's context was issued for the
    // query as it is.
    let is_query_fixed = match &options.context {
        Some(AnyContext::Current(context)) => context.fits(request),
        // An ASHv1 proof does not cover the query.
        #[cfg(feature = "v1")]
        Some(AnyContext::V1(_)) => true,
        None => false,
    };
    if !is_query_fixed {
        spelling::escape_query(request)?;
    }
    spelling::escape_form(request)
}

/// Refuses a combination of options that cannot work, instead of silently ignoring one.
#[cfg_attr(not(feature = "v1"), expect(unused_variables, reason = "there is one scheme"))]
fn check_options(client: &ClientState, options: &CallOptions) -> Result<(), Error> {
    let refuse = |message| Err(Error::unsignable(message));
    if options.is_idempotent && (options.context.is_some() || options.previous.is_some()) {
        return refuse(
            "an idempotent call may need a new context, so it takes no `context` or `after`",
        );
    }
    #[cfg(not(feature = "v1"))]
    return Ok(());
    #[cfg(feature = "v1")]
    match (&client.v1, &options.context) {
        (None, Some(AnyContext::V1(_))) => refuse("an ASHv1 context needs Client::weak_v1"),
        (None, _) => Ok(()),
        (Some(_), Some(AnyContext::Current(_))) => {
            refuse("an ASHv1 client takes its context from CallOptions::v1_context")
        }
        (Some(_), _) if options.previous.is_some() || options.scope.is_some() => {
            refuse("ASHv1 has no scopes or chains")
        }
        (Some(names), _) => crate::v1::parse_names(names).map(drop),
    }
}
