//! The queue from callers to the connection task. It is not a channel, because a replacement task
//! must be able to take it over.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Mutex;
use std::task::{Poll, Waker};
use std::time::Duration;

use super::request::Request;
use super::waiting::Waiting;
use crate::lock;

#[derive(Default)]
pub(super) struct Inbox(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    requests: VecDeque<Request>,
    reader: Option<Waker>,
}

impl Inbox {
    /// Adds a request, and returns how long the oldest one has been waiting.
    pub(super) fn push(&self, request: Request) -> Duration {
        let mut contents = lock(&self.0);
        let oldest = contents.requests.front().unwrap_or(&request);
        let unread_for = request.made_at.duration_since(oldest.made_at);
        contents.requests.push_back(request);
        let reader = contents.reader.take();
        drop(contents);
        if let Some(reader) = reader {
            reader.wake();
        }
        unread_for
    }

    pub(super) async fn until_not_empty(&self) {
        poll_fn(|context| {
            let mut contents = lock(&self.0);
            if !contents.requests.is_empty() {
                return Poll::Ready(());
            }
            contents.reader = Some(context.waker().clone());
            Poll::Pending
        })
        .await;
    }

    pub(super) fn move_to(&self, waiting: &mut Waiting) {
        lock(&self.0).requests.drain(..).for_each(|request| waiting.push(request));
    }
}
