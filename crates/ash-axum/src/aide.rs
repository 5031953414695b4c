//! Lets aide describe handlers that take ASH's extractors. [`openapi`](crate::openapi) has an
//! example.

use ::aide::OperationInput;
use ::aide::generate::GenContext;
use ::aide::openapi::{Operation, Response};

use crate::{Verified, VerifiedRequest};

impl OperationInput for VerifiedRequest {}

/// The request is described as the inner extractor describes it.
impl<E: OperationInput> OperationInput for Verified<E> {
    fn operation_input(context: &mut GenContext, operation: &mut Operation) {
        E::operation_input(context, operation);
    }

    fn inferred_early_responses(
        context: &mut GenContext,
        operation: &mut Operation,
    ) -> Vec<(Option<u16>, Response)> {
        E::inferred_early_responses(context, operation)
    }
}
