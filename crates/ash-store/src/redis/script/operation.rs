//! The things that the script does, each to one key.

use std::time::Duration;

use ash_core::{ChainHash, ContextId};
use deadpool_redis::redis::Cmd;
use zeroize::Zeroizing;

use super::text::{self, Script};
use crate::UnixMillis;
use crate::redis::book;
use crate::time::millis;

/// An allowance for an action's name and its short arguments, when a command's size is estimated.
const SHORT_ARGUMENTS_BYTES: usize = 128;

pub(in crate::redis) struct Operation {
    pub(in crate::redis) key: String,
    pub(in crate::redis) action: Action,
}

/// What an operation does. Each action is implemented by the Lua file of that name in
/// `operations/`.
///
/// An operation may be retried after a lost reply. Its `attempt` id lets the script recognize that
/// it has already run. An insert carries that id inside its value.
pub(in crate::redis) enum Action {
    Insert { json: Zeroizing<String>, keep: Duration },
    Get,
    Spend { now: UnixMillis, proof: ChainHash, attempt: String },
    Link { next: ContextId },
    InsertBook { value: Zeroizing<Vec<u8>>, keep: Duration },
    SpendPage { number: u32, attempt: u64 },
    KeepAnswer { value: String, keep: Duration },
    GetAnswer,
    Count { now: UnixMillis, window: Duration },
    Probe,
    Uptime,
}

impl Operation {
    /// Roughly how many bytes the operation adds to a command.
    pub(in crate::redis) fn bytes(&self) -> usize {
        let value = match &self.action {
            Action::Insert { json, .. } => json.len(),
            Action::InsertBook { value, .. } => value.len(),
            Action::KeepAnswer { value, .. } => value.len(),
            _ => 0,
        };
        self.key.len() + SHORT_ARGUMENTS_BYTES + value
    }
}

impl AsRef<Self> for Operation {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl Action {
    pub(in crate::redis) const KINDS: usize = 10;

    /// A number below [`KINDS`](Self::KINDS). Under overload, each kind gets an equal share.
    pub(in crate::redis) fn kind(&self) -> usize {
        match self {
            Self::Insert { .. } => 0,
            Self::InsertBook { .. } => 1,
            Self::Get => 2,
            Self::Link { .. } => 3,
            Self::Spend { .. } => 4,
            Self::SpendPage { .. } => 5,
            Self::KeepAnswer { .. } => 6,
            Self::GetAnswer => 7,
            Self::Count { .. } => 8,
            Self::Probe | Self::Uptime => 9,
        }
    }

    /// Whether a retry must go to the same primary as the first attempt. If an insert ran on two
    /// primaries, each would stamp the record as its own, and each would let it be spent.
    pub(in crate::redis) fn is_for_one_primary(&self) -> bool {
        matches!(self, Self::Insert { .. } | Self::InsertBook { .. })
    }

    pub(super) fn script(&self) -> &'static Script {
        match self {
            Self::Insert { .. } => &text::INSERT,
            Self::Get => &text::GET,
            Self::Spend { .. } => &text::SPEND,
            Self::Link { .. } => &text::LINK,
            Self::InsertBook { .. } => &text::INSERT_BOOK,
            Self::SpendPage { .. } => &text::SPEND_PAGE,
            Self::KeepAnswer { .. } => &text::KEEP_ANSWER,
            Self::GetAnswer => &text::GET_ANSWER,
            Self::Count { .. } => &text::COUNT,
            Self::Probe => &text::PROBE,
            Self::Uptime => &text::UPTIME,
        }
    }

    /// Writes its name and exactly three arguments, of which the last may be empty.
    pub(super) fn write_to(&self, command: &mut Cmd) {
        // Redis refuses a lifetime of zero.
        let lifetime = |keep: &Duration| millis(*keep).max(1);
        match self {
            Self::Insert { json, keep } => command.arg(("insert", &**json, lifetime(keep), "")),
            Self::Get => command.arg(("get", "", "", "")),
            Self::Spend { now, proof, attempt } => {
                command.arg(("spend", now.0, proof.to_string(), attempt))
            }
            Self::Link { next } => command.arg(("link", next.as_str(), "", "")),
            Self::InsertBook { value, keep } => {
                command.arg(("insert_book", value.as_slice(), lifetime(keep), ""))
            }
            Self::SpendPage { number, attempt } => {
                let (bit, offset) = (book::mark_bit(*number), book::attempt_offset(*number));
                command.arg(("spend_page", bit, offset, attempt.to_be_bytes().as_slice()))
            }
            Self::KeepAnswer { value, keep } => {
                command.arg(("keep_answer", value, lifetime(keep), ""))
            }
            Self::GetAnswer => command.arg(("get_answer", "", "", "")),
            Self::Count { now, window } => {
                command.arg(("count", now.0, (*now + *window).0, lifetime(window)))
            }
            Self::Probe => command.arg(("probe", "", "", "")),
            Self::Uptime => command.arg(("uptime", "", "", "")),
        };
    }
}
