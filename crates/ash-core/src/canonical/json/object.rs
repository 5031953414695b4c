//! Puts an object's members in order, after they have been written as they came.

use std::cmp::Ordering;

use super::Loss;
use super::string::{compare_keys, key_prefix};

/// Where a key lies in the output, with its quotes. The size limit keeps offsets in 32 bits.
#[derive(Clone, Copy)]
pub(super) struct Key {
    start: u32,
    end: u32,
}

impl Key {
    #[inline]
    pub(super) fn new(start: usize, end: usize) -> Self {
        Self { start: start as u32, end: end as u32 }
    }
}

/// A `"key":value,` in the output.
#[derive(Clone, Copy)]
struct Member {
    prefix: u64,
    key: Key,
    end: u32,
}

impl Member {
    #[inline]
    fn compare(&self, other: &Self, out: &[u8]) -> Ordering {
        let text = |key: Key| out.get(key.start as usize..key.end as usize).unwrap_or_default();
        self.prefix.cmp(&other.prefix).then_with(|| compare_keys(text(self.key), text(other.key)))
    }
}

/// The members of all open objects, innermost last.
#[derive(Default)]
pub(super) struct Members {
    stack: Vec<Member>,
    scratch: Vec<u8>,
}

impl Members {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.stack.len()
    }

    /// Notes the member that runs from `key` to the end of `out`.
    #[inline]
    pub(super) fn push(&mut self, key: Key, out: &[u8]) {
        let member = out.get(key.start as usize..).unwrap_or_default();
        let prefix = key_prefix(member, (key.end - key.start) as usize);
        self.stack.push(Member { prefix, key, end: out.len() as u32 });
    }

    /// Sorts the members from `first` on, keeps the last of equal keys, and forgets them.
    #[inline]
    pub(super) fn finish_object(&mut self, first: usize, out: &mut Vec<u8>) -> Option<Loss> {
        let members = self.stack.get_mut(first..).unwrap_or_default();
        let in_order = members.is_sorted_by(|a, b| a.compare(b, out).is_lt());
        let loss = if in_order { None } else { reorder(members, out, &mut self.scratch) };
        self.stack.truncate(first);
        loss
    }
}

fn reorder(members: &mut [Member], out: &mut Vec<u8>, scratch: &mut Vec<u8>) -> Option<Loss> {
    let base = members.first()?.key.start as usize;
    members.sort_unstable_by(|a, b| a.compare(b, out).then(a.end.cmp(&b.end)));

    scratch.clear();
    scratch.reserve(out.len() - base);
    let mut loss = None;
    for equal in members.chunk_by(|a, b| a.compare(b, out).is_eq()) {
        if let [overridden @ .., last] = equal {
            let text = out.get(last.key.start as usize..last.end as usize).unwrap_or_default();
            scratch.extend_from_slice(text);
            if !overridden.is_empty() {
                loss = Some(Loss::RepeatedKey);
            }
        }
    }
    out.truncate(base);
    out.extend_from_slice(scratch);
    loss
}
