//! Kept answers: the response to the copy of a request that ran, for the copies that come later.
//!
//! An answer's whole way:
//!
//! 1. The answers layer opens a [`KeptCall`] for a signed write, and puts its [`Ticket`] into the
//!    request (`kept_call.rs`). Without the layer, the verifying middleware opens the call itself.
//! 2. The verifying middleware claims the ticket if the route keeps answers (`ticket.rs`).
//! 3. Just before the spend is sent, the call begins (`call.rs`). It is refused instead if the
//!    server has stopped, or too many calls are left behind (`in_flight.rs`).
//! 4. From then on, a dropped request goes on in a task of its own (`run_to_end.rs`).
//! 5. The copy whose spend wins gets the key that seals its answer (`call.rs`).
//! 6. The response that leaves the layer is copied (`kept_call.rs`, `head.rs`), unless a timeout
//!    inside the layer cut the call off.
//! 7. The copy is sealed, given a lifetime that fits the budget (`budget.rs`), and stored in the
//!    background (`store.rs`).
//! 8. A later copy of the request is refused as a replay, and the refusal brings the answer
//!    (`store.rs`).
//!
//! Nothing here lets a request past verification. Whatever goes wrong, a later copy is still
//! refused, and its caller is merely left in doubt.

mod budget;
mod call;
mod caller;
#[cfg(feature = "metrics")]
mod gauge;
mod head;
mod in_flight;
mod kept_call;
mod report;
mod run_to_end;
mod store;
mod ticket;

use budget::AnswerBudget;
pub(crate) use call::{Call, Sealer};
pub use head::ResponseHead;
use in_flight::InFlight;
pub use kept_call::KeptCall;
pub(crate) use report::{Dropped, answer_dropped};
pub use run_to_end::LeftBehind;
pub(crate) use store::fetch;
pub use ticket::{Claim, Ticket};

use crate::state::settings::Settings;

/// What a server holds for its kept answers.
pub(crate) struct Keeping {
    budget: AnswerBudget,
    pub(crate) in_flight: InFlight,
    caller_hasher: std::hash::RandomState,
    warned: report::Warned,
    #[cfg(feature = "metrics")]
    gauge: gauge::BudgetGauge,
}

impl Keeping {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            budget: AnswerBudget::new(settings.answer_budget),
            in_flight: InFlight::new(settings.max_calls_left_behind),
            caller_hasher: std::hash::RandomState::new(),
            warned: report::Warned::default(),
            #[cfg(feature = "metrics")]
            gauge: gauge::BudgetGauge::default(),
        }
    }
}
