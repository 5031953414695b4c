//! The requests that have not been sent, in a backlog for each kind of operation.

use std::collections::VecDeque;

use tokio::time::Instant;

use super::request::Request;
use crate::redis::script::Action;
use crate::shedding::{Backlog, Window};

#[derive(Default)]
pub(super) struct Waiting {
    backlogs: [Backlog<Request>; Action::KINDS],
    /// The kind that gets the next place, when there is not room for all.
    turn: usize,
}

impl Waiting {
    pub(super) fn is_empty(&self) -> bool {
        self.backlogs.iter().all(Backlog::is_empty)
    }

    pub(super) fn push(&mut self, request: Request) {
        self.backlog_for(&request).push(request);
    }

    pub(super) fn put_back(&mut self, request: Request) {
        self.backlog_for(&request).put_back(request);
    }

    #[allow(clippy::indexing_slicing, reason = "the index is reduced to the array's length")]
    fn backlog_for(&mut self, request: &Request) -> &mut Backlog<Request> {
        &mut self.backlogs[request.kind() % Action::KINDS]
    }

    pub(super) fn remove_until(&mut self, moment: Instant) -> impl Iterator<Item = Request> {
        self.backlogs.iter_mut().flat_map(move |backlog| backlog.remove_until(moment))
    }

    /// Takes up to `room` requests, and sheds those that have waited for too long.
    pub(super) fn take(&mut self, room: usize, window: &Window, now: Instant) -> VecDeque<Request> {
        let shares = self.share_out(room);
        let mut taken = VecDeque::with_capacity(shares.iter().sum());
        for (backlog, share) in self.backlogs.iter_mut().zip(shares) {
            if !backlog.is_empty() {
                backlog.take(share, window, now, |_| true, &mut taken);
            }
        }
        taken
    }

    /// The kinds take turns, so a flood of one kind does not keep the others out.
    fn share_out(&mut self, mut room: usize) -> [usize; Action::KINDS] {
        let lengths = self.backlogs.each_ref().map(Backlog::len);
        if lengths.iter().sum::<usize>() <= room {
            return lengths;
        }
        let mut shares = [0; Action::KINDS];
        while room > 0 {
            if let Some((share, length)) = shares.iter_mut().zip(lengths).nth(self.turn)
                && *share < length
            {
                *share += 1;
                room -= 1;
            }
            self.turn = (self.turn + 1) % Action::KINDS;
        }
        shares
    }
}
