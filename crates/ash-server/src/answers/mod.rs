//! Kept answers. A client may send one signed request several times, and each of those is a *copy*.
//! At most one copy runs the handler. Its response is stored, and later copies get it.
//!
//! The steps, in order:
//!
//! 1. The answers layer opens a [`KeptCall`] for each signed write, and puts the call's [`Ticket`]
//!    into the request (`kept_call.rs`). Without that layer, the verifying middleware opens the
//!    call itself.
//! 2. The verifying middleware claims the ticket if the route keeps answers (`ticket.rs`).
//! 3. The call *begins* just before the store is asked to spend the context (`call.rs`). It is
//!    refused instead if the server has shut down, or if too many calls are *left behind*: still
//!    running after their clients have gone (`in_flight.rs`).
//! 4. From then on, if the framework cancels the request, it continues in a background task
//!    (`run_to_end.rs`).
//! 5. The one copy that succeeds in spending the context gets the key that *seals* (encrypts) the
//!    answer (`call.rs`).
//! 6. The response is captured as it leaves the answers layer (`kept_call.rs`, `head.rs`). Nothing
//!    is kept if a timeout inside that layer *cut the call off*.
//! 7. The response is sealed, given a lifetime that fits the budget (`budget.rs`), and stored in
//!    the background (`store.rs`).
//! 8. A later copy of the request is refused as a replay, and that refusal carries the answer
//!    (`store.rs`).
//!
//! Nothing here lets a request past verification. If any step fails, a later copy is still refused.
//! The client then only fails to learn whether its call ran.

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

/// The server's state for kept answers.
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
