//! The task that owns the connection. It sends queued operations, delivers the replies and
//! reconnects.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use deadpool_redis::redis::{RedisResult, Value, cmd};
use futures_util::FutureExt;
use tokio::time::{Instant, Sleep, sleep};

use super::inbox::Inbox;
use super::request::{Request, into_batches};
use super::state::{State, StateEvent};
use super::under_way::UnderWay;
use super::waiting::Waiting;
use crate::redis::age::ServerHistory;
use crate::redis::connection::needs_new_connection;
use crate::redis::script::{self, Fence};
use crate::redis::session::{Session, SessionEvent, Settings};
use crate::redis::survey::PrimaryIds;
use crate::shedding::{Flight, Window};
use crate::{ConnectError, StoreError, lock};

/// How long operations are collected into a batch while another call is in flight. With none in
/// flight, an operation is sent at once. The limit keeps a slow server from adding a second round
/// trip's wait.
const LONGEST_HOLD: Duration = Duration::from_millis(1);

/// While requests cannot be sent, the task wakes this often in each timeout to shed the late ones.
const CHECKS_PER_TIMEOUT: u32 = 32;

/// What the task shares with its callers.
pub(super) struct Shared {
    pub(super) settings: Arc<Settings>,
    pub(super) inbox: Inbox,
    pub(super) history: Mutex<ServerHistory>,
}

pub(super) struct Owner {
    shared: Arc<Shared>,
    state: State,
    /// The number of the current connection. It keeps a late failure on an old connection from
    /// closing the new one.
    generation: u64,
    waiting: Waiting,
    window: Window,
    under_way: UnderWay<FinishedCall>,
    /// When to look again at the requests that wait.
    hold: Pin<Box<Sleep>>,
    /// The last call's timer, kept for reuse. Creating a timer can wake another thread, which adds
    /// latency. Resetting an existing one to a later time does not.
    spare_timer: Option<Pin<Box<Sleep>>>,
    last_sent_at: Instant,
    /// When connecting first failed, if it has not succeeded since.
    down_since: Option<Instant>,
}

/// A batch or a heartbeat that has been answered or has timed out.
struct FinishedCall {
    requests: Vec<Request>,
    /// The replies, or `None` if the call timed out.
    replies: Option<Vec<RedisResult<Value>>>,
    sent_at: Instant,
    flight: Flight,
    sent_to: Option<PrimaryIds>,
    generation: u64,
    timer: Pin<Box<Sleep>>,
}

impl Owner {
    pub(super) fn new(shared: Arc<Shared>, session: Option<Session>) -> Self {
        let mut owner = Self {
            state: State::connecting(&shared.settings),
            window: Window::new(shared.settings.timeout, Instant::now()),
            shared,
            generation: 0,
            waiting: Waiting::default(),
            under_way: UnderWay::new(),
            hold: Box::pin(sleep(Duration::ZERO)),
            spare_timer: None,
            last_sent_at: Instant::now(),
            down_since: None,
        };
        if let Some(session) = session {
            owner.serve_on(session);
        }
        owner
    }

    pub(super) async fn run(mut self) {
        loop {
            let good_until = self.state.session().map(Session::good_until);
            let has_waiting = !self.waiting.is_empty();
            // While a batch is held back, more arrivals change nothing and need not wake the task.
            let is_holding = good_until.is_some() && has_waiting;
            tokio::select! {
                biased;
                event = self.state.next_event() => self.on_state_event(event),
                call = self.under_way.next() => self.on_finished(call),
                () = &mut self.hold, if has_waiting => {}
                () = self.shared.inbox.until_not_empty(), if !is_holding => {}
            }
            if good_until.is_some_and(|good_until| Instant::now() > good_until) {
                self.reconnect();
            }
            self.shared.inbox.move_to(&mut self.waiting);
            self.send_or_hold();
        }
    }

    fn on_state_event(&mut self, event: StateEvent) {
        match event {
            StateEvent::Opened(session) => self.serve_on(*session),
            StateEvent::FailedToOpen(error) => self.on_failure_to_open(error),
            StateEvent::PauseOver => self.reconnect(),
            StateEvent::Session(SessionEvent::HeartbeatDue) => self.start_call(Vec::new()),
            StateEvent::Session(SessionEvent::PrimaryReplaced) => {
                tracing::warn!("Sentinel names another Redis primary; the store moves to it");
                self.reconnect();
            }
        }
    }

    fn serve_on(&mut self, mut session: Session) {
        if self.down_since.take().is_some() {
            tracing::info!("the ASH store has reached Redis again");
        }
        lock(&self.shared.history).connected(session.uptime.take());
        self.generation += 1;
        self.window.release_all();
        self.state = State::Serving(session);
    }

    fn reconnect(&mut self) {
        self.state = State::connecting(&self.shared.settings);
    }

    fn on_failure_to_open(&mut self, error: ConnectError) {
        let State::Connecting { since, .. } = self.state else {
            return self.state.give_up_replacing();
        };
        let cause = match error {
            ConnectError::Unavailable(StoreError::Backend(cause)) => cause.to_string(),
            error => error.to_string(),
        };
        // Fail only the requests from before this attempt to connect. Later ones wait for the next
        // attempt, since Redis may be back by then.
        for request in self.waiting.remove_until(since) {
            request.reply(Err(StoreError::backend(cause.as_str())));
        }
        let down_since = self.down_since.get_or_insert_with(|| {
            tracing::warn!(cause, "the ASH store cannot reach Redis, and keeps trying");
            since
        });
        self.state = State::pausing(down_since.elapsed());
    }

    fn send_or_hold(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        let (now, held_until) = (Instant::now(), self.last_sent_at + LONGEST_HOLD);
        if self.state.session().is_some() && !self.under_way.is_empty() && now < held_until {
            return self.hold.as_mut().reset(held_until);
        }
        let requests = self.waiting.take(self.room(now), &self.window, now);
        self.send(requests, now);
        if !self.waiting.is_empty() {
            self.state.hurry();
            self.hold.set(sleep(self.shared.settings.timeout / CHECKS_PER_TIMEOUT));
        }
    }

    /// How many requests may be sent now. A server that has stopped answering gets none.
    fn room(&self, now: Instant) -> usize {
        let has_stopped = self.is_one_server() && self.window.is_silent(now);
        if self.state.session().is_none() || has_stopped { 0 } else { self.window.room() }
    }

    /// Whether the connection leads to one server. With several shards, a timeout on one says
    /// nothing about the others.
    fn is_one_server(&self) -> bool {
        self.state.session().is_some_and(|session| session.survey.is_one_server)
    }

    fn send(&mut self, mut requests: VecDeque<Request>, now: Instant) {
        let Some(session) = self.state.session().filter(|_| !requests.is_empty()) else { return };
        let is_unsafe = |request: &Request| request.could_insert_twice(&session.survey.primaries);
        if self.shared.settings.fence == Fence::On && requests.iter().any(is_unsafe) {
            let refused;
            (refused, requests) = requests.into_iter().partition(is_unsafe);
            let cause = "the Redis primary may have changed during a write";
            refused.into_iter().for_each(|request| request.reply(Err(StoreError::backend(cause))));
        }
        into_batches(&mut requests, self.is_one_server()).for_each(|batch| self.start_call(batch));
        self.last_sent_at = now;
    }

    /// Sends a batch. Without any request, it sends a heartbeat, which reaches every shard.
    fn start_call(&mut self, requests: Vec<Request>) {
        let Some(session) = self.state.session() else { return };
        let (mut connection, sent_to) =
            (session.connection.clone(), session.survey.primaries.clone());
        let Settings { fence, timeout: limit, .. } = *self.shared.settings;
        let (sent_at, generation) = (Instant::now(), self.generation);
        let flight = self.window.send(requests.len(), sent_at);
        let mut timer = self.spare_timer.take().unwrap_or_else(|| Box::pin(sleep(limit)));
        // A limit too long to add leaves the timer as `sleep` made it, decades away.
        if let Some(deadline) = sent_at.checked_add(limit) {
            timer.as_mut().reset(deadline);
        }
        let call = async move {
            let send = async {
                match requests.is_empty() {
                    true => vec![connection.send(&cmd("PING")).await],
                    false => script::run(connection, fence, &requests).await,
                }
            };
            let replies = tokio::select! {
                biased;
                replies = send => Some(replies),
                () = &mut timer => None,
            };
            FinishedCall { requests, replies, sent_at, flight, sent_to, generation, timer }
        };
        self.under_way.add(call.boxed());
    }

    fn update_window(&mut self, flight: Flight, replies: Option<&[RedisResult<Value>]>) {
        self.window.release(flight);
        match replies {
            Some(replies) if replies.iter().any(Result::is_ok) => {
                self.window.on_answer(flight, Instant::now());
            }
            None if self.is_one_server() => self.window.on_timeout(),
            _ => {}
        }
    }

    fn on_finished(&mut self, call: FinishedCall) {
        let FinishedCall { requests, replies, sent_at, flight, sent_to, generation, timer } = call;
        self.spare_timer = Some(timer);
        let is_latest = generation == self.generation;
        let is_in_use = is_latest && self.state.session().is_some();
        let is_cluster = self.shared.settings.source.is_cluster();
        if is_latest && !requests.is_empty() {
            self.update_window(flight, replies.as_deref());
        }

        let ends_connection = |error: &_| needs_new_connection(error, is_cluster);
        let has_failed = |replies: &[RedisResult<Value>]| {
            replies.iter().any(|reply| reply.as_ref().is_err_and(ends_connection))
        };

        // Treat a failed heartbeat as a timeout. On a Cluster that keeps the old connection in use
        // while a new one is opened, so one dead shard does not stop the others.
        let replies = replies.filter(|replies| !(requests.is_empty() && has_failed(replies)));
        let Some(replies) = replies else {
            // The operations timed out, but may still run. They are not retried, because their
            // callers' timeouts have passed too.
            requests.into_iter().for_each(|request| request.reply(Err(StoreError::TimedOut)));
            match (is_in_use, is_cluster) {
                (true, true) => self.state.begin_replacing(&self.shared.settings),
                (true, false) => self.reconnect(),
                (false, _) => {}
            }
            return;
        };

        if replies.iter().any(Result::is_ok) {
            let mut history = lock(&self.shared.history);
            if is_latest { history.served(sent_at) } else { history.served_by_predecessor() }
        }
        if is_in_use && has_failed(&replies) {
            self.reconnect();
        }
        for (request, reply) in requests.into_iter().zip(replies) {
            match reply {
                Err(error) if ends_connection(&error) => {
                    if let Some(request) = request.for_second_try(error, &sent_to) {
                        self.waiting.put_back(request);
                    }
                }
                reply => request.reply(reply.map_err(StoreError::backend)),
            }
        }
    }
}
