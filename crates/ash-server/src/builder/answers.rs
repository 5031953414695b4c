//! The options for kept answers.

use std::time::Duration;

use super::Builder;
use crate::adapter::Adapter;

/// # Kept answers
impl<A: Adapter> Builder<A> {
    /// Lets clients recover lost responses on matching routes.
    ///
    /// The server stores each response for a short time, encrypted for the client that made the
    /// call. This is a *kept answer*. A client whose response was lost resends the same signed
    /// request, and gets the kept answer. The handler does not run again.
    ///
    /// ```
    /// # fn example<A: ash_server::adapter::Adapter>(builder: ash_server::Builder<A>) {
    /// let builder = builder.keep_answers("POST /api/*");
    /// # }
    /// ```
    ///
    /// - **Every matching route must pass through ASH's middleware.** Clients resend requests to
    ///   these routes, so an unprotected handler would run twice. `Ash::check_routes` tests this.
    ///   For the same reason, [`skip`](Self::skip) cannot exempt a signed request here.
    /// - Put the answers layer (`Ash::answers_layer` in axum, `Ash::answers_middleware` in
    ///   actix-web) around all middleware that commits a transaction, saves a session or changes a
    ///   response. The server keeps the response that leaves that layer.
    /// - A handler runs to completion, even if its client disconnects or an outer layer times out.
    ///   Call `Ash::shutdown` before the process exits.
    /// - No answer is kept for `GET`, `HEAD` or `OPTIONS`, for routes that
    ///   [`protect`](Self::protect) leaves out, or for ASHv1.
    /// - If you run several instances, upgrade all of them before you turn this on. None may be in
    ///   [report-only mode](Self::dangerously_report_only), which could run the handler again for a
    ///   resent request.
    pub fn keep_answers(self, pattern: &str) -> Self {
        self.add_pattern(pattern, |routes| &mut routes.keep_answers)
    }

    /// Sets how long a client can fetch a kept answer. The default is two minutes.
    ///
    /// An answer never lasts longer than a minute after its context or book expires. New answers
    /// also get shorter lifetimes while the [budget](Self::answer_budget) is more than half full.
    pub fn answer_lifetime(mut self, lifetime: Duration) -> Self {
        self.settings.answer_lifetime = lifetime;
        self.check_period("answer_lifetime", lifetime)
    }

    /// Sets how many bytes of the store this instance's unexpired answers may take. The default is
    /// 64 MiB.
    ///
    /// Once half of the budget is in use, new answers last only 15 seconds, and near the limit only
    /// 3 seconds. When the budget is full, no answer is kept until others expire. A caller that
    /// holds over an eighth of the budget cannot use the last quarter, which is left for other
    /// callers.
    pub fn answer_budget(mut self, bytes: usize) -> Self {
        self.settings.answer_budget = bytes;
        self.check(bytes >= 64 * 1024, "answer_budget", "at least 64 KiB, the largest answer")
    }

    /// Sets how many calls may go on in the background after their clients have disconnected or
    /// timed out. The default is 1,000.
    ///
    /// At the limit, new calls on routes that keep answers get 429. Once half of the limit is
    /// reached, a caller that holds over an eighth of it gets 429 too. A running call is never
    /// cancelled to make room.
    ///
    /// One caller's calls count for at most half of the limit, so it cannot lock the others out.
    /// Kept answers can be fetched even at the limit.
    pub fn max_calls_left_behind(mut self, calls: usize) -> Self {
        self.settings.max_calls_left_behind = calls;
        self.check(calls > 0, "max_calls_left_behind", "at least 1")
    }
}
