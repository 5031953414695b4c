//! Request bodies: reading them within limits, passing them on unchanged, and draining them.

mod budget;
mod buffered;
mod drain;
mod read;
mod weak_map;

pub(crate) use budget::BodyBudget;
pub use buffered::Buffered;
pub use drain::Leftover;
pub(crate) use read::{BodyReader, ReadFailure};

use bytes::Bytes;
use futures_util::Stream;

/// The size up to which a body counts as small. A small body takes nothing from the memory budget,
/// so it never waits for it.
pub(crate) const SMALL_BODY_BYTES: usize = 64 * 1024;

/// A web framework's request body, as a stream of chunks.
pub(crate) trait Chunks: Stream<Item = Result<Bytes, Self::Error>> + Unpin {
    type Error;
}

impl<S: Stream<Item = Result<Bytes, E>> + Unpin, E> Chunks for S {
    type Error = E;
}
