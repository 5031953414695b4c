//! Sorts an object's members in the output buffer, where they were first written in input order.

use super::key::Key;
use super::{Loss, append, part};

/// An object with this many members is worth an extra pass to find the prefix that its keys share.
const MANY: usize = 64;

/// A `"key":value,` in the output.
#[derive(Clone, Copy)]
struct Member {
    key: Key,
    end: usize,
}

/// The members of all open objects, innermost last.
pub(super) struct Members {
    stack: Vec<Member>,
    scratch: Vec<u8>,
}

impl Members {
    pub(super) fn new() -> Self {
        Self { stack: Vec::with_capacity(32), scratch: Vec::with_capacity(512) }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.stack.len()
    }

    #[inline]
    pub(super) fn push(&mut self, key: Key, end: usize) {
        self.stack.push(Member { key, end });
    }

    /// Sorts the members of the object that has just ended, which start at `first` on the stack,
    /// and pops them. Of members with equal keys, only the last stays in the output.
    #[inline]
    pub(super) fn finish_object(&mut self, first: usize, out: &mut Vec<u8>) -> Option<Loss> {
        debug_assert!(first <= self.stack.len(), "an inner object took members of this one");
        let members = self.stack.get_mut(first..).unwrap_or_default();
        let in_order = members.is_sorted_by(|a, b| a.key.compare(&b.key, out).is_lt());
        let loss = if in_order { None } else { reorder(members, out, &mut self.scratch) };
        self.stack.truncate(first);
        loss
    }
}

fn reorder(members: &mut [Member], out: &mut Vec<u8>, scratch: &mut Vec<u8>) -> Option<Loss> {
    let base = members.first()?.key.start();
    if members.len() >= MANY {
        skip_shared_start(members, out);
    }
    members.sort_unstable_by(|a, b| a.key.compare(&b.key, out).then(a.end.cmp(&b.end)));

    // A member that makes up most of a large object is moved once, not copied out and back.
    let bulky = ((out.len() - base) / 2).max(1024);
    let (mut loss, mut bulk) = (None, None);
    scratch.clear();
    for equal in members.chunk_by(|a, b| a.key.compare(&b.key, out).is_eq()) {
        let [overridden @ .., Member { key, end }] = equal else { continue };
        if end - key.start() > bulky {
            bulk = Some((key.start()..*end, scratch.len()));
        } else {
            append(scratch, part(out, key.start()..), end - key.start());
        }
        if !overridden.is_empty() {
            loss = Some(Loss::RepeatedKey);
        }
    }

    let (mut done, mut rest) = (base, scratch.as_slice());
    if let Some((bulk, place)) = bulk {
        let before;
        (before, rest) = rest.split_at(place);
        done += place + bulk.len();
        out.copy_within(bulk, base + place);
        out.split_at_mut(base).1.split_at_mut(place).0.copy_from_slice(before);
    }
    out.truncate(done);
    out.extend_from_slice(rest);
    loss
}

/// Skips the prefix that all keys share, so that the sort need not compare it again and again.
#[inline(never)]
fn skip_shared_start(members: &mut [Member], out: &[u8]) {
    let [first, others @ ..] = &*members else { return };
    let shared = others.iter().map(|other| first.key.shared_len(&other.key, out)).min();
    if let Some(shared @ 1..) = shared {
        members.iter_mut().for_each(|member| member.key.skip(shared, out));
    }
}
