//! The options for kept answers.

use std::time::Duration;

use super::Builder;
use crate::adapter::Adapter;

/// # Kept answers
impl<A: Adapter> Builder<A> {
    /// On matching routes, keeps each response for a short while, sealed for the client that made
    /// the call. A client whose response was lost sends its request again, and gets that answer.
    /// The handler still runs once.
    ///
    /// ```
    /// # fn example<A: ash_server::adapter::Adapter>(builder: ash_server::Builder<A>) {
    /// let builder = builder.keep_answers("POST /api/*");
    /// # }
    /// ```
    ///
    /// - **Every matching route must pass through the middleware**, since clients resend there.
    ///   `Ash::check_routes` tests that. A signed request is verified in spite of [`skip`](Self::skip).
    /// - Put the answers layer (`Ash::answers_layer` in axum, `Ash::answers_middleware` in
    ///   actix-web) around all middleware that commits a transaction, saves a session or changes a
    ///   response. The response that leaves that layer is the answer.
    /// - A handler runs to its end, also if its client hangs up or an outer layer times out. Call
    ///   `Ash::shutdown` before the process ends.
    /// - It never applies to `GET`, `HEAD` or `OPTIONS`, to what [`protect`](Self::protect) leaves
    ///   out, or to ASHv1.
    /// - In a fleet, upgrade every instance first. Also wait until none is in
    ///   [report-only mode](Self::dangerously_report_only), which could let a copy through.
    pub fn keep_answers(self, pattern: &str) -> Self {
        self.add_pattern(pattern, |routes| &mut routes.keep_answers)
    }

    /// Sets how long a kept answer can be read. The default is two minutes. It goes sooner if its
    /// context's record does, a minute after that has expired, or if the
    /// [budget](Self::answer_budget) is more than half full.
    pub fn answer_lifetime(mut self, lifetime: Duration) -> Self {
        self.settings.answer_lifetime = lifetime;
        self.check_period("answer_lifetime", lifetime)
    }

    /// Sets how much of the store this instance's live answers may take. The default is 64 MiB.
    ///
    /// Once half of it is in use, new answers last 15 seconds, and near the limit 3 seconds. Past
    /// the limit, none is kept until some have ended. A caller that holds over an eighth of the
    /// budget cannot use its last quarter.
    pub fn answer_budget(mut self, bytes: usize) -> Self {
        self.settings.answer_budget = bytes;
        self.check(bytes >= 64 * 1024, "answer_budget", "at least 64 KiB, the largest answer")
    }

    /// Sets how many calls may go on running after their clients have hung up or timed out. The
    /// default is 1,000.
    ///
    /// At the cap, new calls on routes that keep answers get 429. From half of the cap on, so do
    /// those of a caller that holds over an eighth of it. A call that has begun is never cancelled
    /// for this.
    pub fn max_calls_left_behind(mut self, calls: usize) -> Self {
        self.settings.max_calls_left_behind = calls;
        self.check(calls > 0, "max_calls_left_behind", "at least 1")
    }
}
