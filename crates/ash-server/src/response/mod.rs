//! How a request ends: its refusal, the response, and what goes to the log and the counters.

mod log_limit;
mod refusal;
mod reply;
pub(crate) mod report;
mod verified;

pub(crate) use log_limit::LogLimit;
pub use refusal::Refusal;
pub(crate) use refusal::Settlement;
pub use reply::Reply;
pub(crate) use reply::Statuses;
pub use verified::{HeaderChange, changes_after_verifying};
