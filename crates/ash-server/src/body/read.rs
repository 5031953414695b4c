//! Reading a whole body, within its limits on size, time and memory.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use ash_core::ErrorCode;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};

use super::buffered::Progress;
use super::{BodyBudget, Buffered, Chunks, SMALL_BODY_BYTES};
use crate::response::Refusal;
use crate::wait::WaitLimit;

/// After this long without data, a body may be blocked by others on its HTTP/2 connection. See
/// [`BodyBudget::end_waits_on`].
const STALL: Duration = Duration::from_secs(1);
const RETRY_WHEN_BUSY: Duration = Duration::from_secs(1);

/// The limits for reading one request's body.
pub(crate) struct BodyReader<'a> {
    pub(crate) declared_length: Option<usize>,
    pub(crate) max_bytes: usize,
    /// One timeout for both the wait for memory and the body's arrival.
    pub(crate) time_limit: Duration,
    pub(crate) budget: &'a BodyBudget,
    /// The id of the context or book whose share of the budget the body takes.
    pub(crate) owner: &'a str,
    pub(crate) shared_connection: Option<SocketAddr>,
}

/// Why a body was not read to its end.
pub(crate) enum ReadFailure {
    OverLimit(usize),
    TooSlow(Duration),
    NoRoom,
    Broken,
    Taken,
}

impl BodyReader<'_> {
    pub(crate) async fn read(
        &self,
        body: &mut Buffered<impl Chunks>,
    ) -> Result<Bytes, ReadFailure> {
        if body.progress == Progress::Taken {
            return Err(ReadFailure::Taken);
        }
        let declared = self.declared_length.unwrap_or(0);
        if declared > self.max_bytes {
            return Err(ReadFailure::OverLimit(self.max_bytes));
        }

        let mut time = WaitLimit::new(self.time_limit);
        self.make_room(body, declared, declared, &mut time).await?;
        while let Some(chunk) = self.next_chunk(body, &mut time).await? {
            body.buffer.push(chunk, declared);
            let length = body.buffer.len();
            if length > self.max_bytes {
                return Err(ReadFailure::OverLimit(self.max_bytes));
            }
            // The final length is unknown, because the body declared none or has exceeded it. So
            // reserve memory for the largest allowed body.
            if length > declared {
                self.make_room(body, length, self.max_bytes, &mut time).await?;
            }
        }

        // Frameworks report a truncated body as an error. So if a body with a declared length is
        // empty without an error, other code has already read it.
        if declared > 0 && body.buffer.len() == 0 {
            body.progress = Progress::Taken;
            return Err(ReadFailure::Taken);
        }
        body.progress = Progress::Complete;
        Ok(body.buffer.contents())
    }

    /// Reserves `at_most` bytes of the budget, unless the `length` known so far is small.
    async fn make_room(
        &self,
        body: &mut Buffered<impl Chunks>,
        length: usize,
        at_most: usize,
        time: &mut WaitLimit,
    ) -> Result<(), ReadFailure> {
        if length <= SMALL_BODY_BYTES {
            return Ok(());
        }
        if let Some(reservation) = &mut body.buffer.reservation {
            return reservation.grow_to(at_most).ok_or(ReadFailure::NoRoom);
        }
        // Box this large future, so that requests with small bodies do not pay for its size.
        let mut reserve =
            Box::pin(self.budget.reserve(at_most, self.owner, self.shared_connection));
        let reservation = match reserve.as_mut().now_or_never() {
            Some(at_once) => at_once,
            None => {
                tracing::debug!(target: "ash::body", bytes = at_most, "a large body waits for room");
                time.wait(reserve).await.flatten()
            }
        };
        let reservation = reservation.ok_or(ReadFailure::NoRoom)?;
        tracing::debug!(target: "ash::body", bytes = at_most, "a large body has room");
        body.buffer.reservation = Some(Box::new(reservation));
        Ok(())
    }

    async fn next_chunk(
        &self,
        body: &mut Buffered<impl Chunks>,
        time: &mut WaitLimit,
    ) -> Result<Option<Bytes>, ReadFailure> {
        let stream = &mut body.stream;
        // Pin the future here. Passing it by value would store it twice in each request's future.
        let next = pin!(async {
            let Some(connection) = self.shared_connection else { return stream.next().await };
            loop {
                match WaitLimit::new(STALL).wait(stream.next()).await {
                    Some(next) => return next,
                    None => self.budget.end_waits_on(connection),
                }
            }
        });
        match time.wait(next).await.map(Option::transpose) {
            Some(Ok(chunk)) => Ok(chunk),
            Some(Err(_)) => {
                body.progress = Progress::Broken;
                Err(ReadFailure::Broken)
            }
            None => {
                body.progress = Progress::TooSlow;
                Err(ReadFailure::TooSlow(self.time_limit))
            }
        }
    }
}

impl From<ReadFailure> for Refusal {
    fn from(failure: ReadFailure) -> Self {
        let malformed = |message: String| Self::new(ErrorCode::Canonicalization, message);
        match failure {
            ReadFailure::OverLimit(limit) => {
                malformed(format!("the body is over the limit of {limit} bytes"))
            }
            ReadFailure::TooSlow(limit) => {
                malformed(format!("the body did not arrive within {limit:?}"))
            }
            ReadFailure::Broken => malformed("the body broke off before its end".to_owned()),
            ReadFailure::NoRoom => Self::rate_limited(
                "the server is buffering as many large bodies as its `body_budget` allows; \
                 send the same signed request again",
                RETRY_WHEN_BUSY,
            ),
            ReadFailure::Taken => Self::new(
                ErrorCode::Internal,
                "another extractor or middleware took the body before ASH could verify it; read \
                 the body through `Verified`, or put ASH's middleware in front",
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::stream::{self, BoxStream};
    use tokio::time::{Instant, sleep};

    use super::*;

    const LARGE: usize = 2 * SMALL_BODY_BYTES;
    const TIME_LIMIT: Duration = Duration::from_secs(30);

    type Body = Buffered<BoxStream<'static, Result<Bytes, ()>>>;

    /// A large body that takes this many seconds to arrive, once it is read.
    fn arriving_in(seconds: u64) -> Body {
        let chunk = async move {
            sleep(Duration::from_secs(seconds)).await;
            Ok(vec![0; LARGE].into())
        };
        Buffered::new(stream::once(chunk).boxed())
    }

    /// The refusal's status if there is one, and the seconds that the reading took.
    async fn read(
        budget: &BodyBudget,
        owner: &str,
        connection: Option<SocketAddr>,
        body: &mut Body,
    ) -> (Option<u16>, u64) {
        let reader = BodyReader {
            declared_length: Some(LARGE),
            max_bytes: LARGE,
            time_limit: TIME_LIMIT,
            budget,
            owner,
            shared_connection: connection,
        };
        let started = Instant::now();
        let refusal = reader.read(body).await.err().map(Refusal::from);
        (refusal.map(|refusal| refusal.code().status()), started.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn the_wait_for_room_and_the_arrival_share_one_time_limit() {
        for (room_after, arrival, expected) in
            [(10, 19, (None, 29)), (10, 21, (Some(484), 30)), (31, 0, (Some(429), 30))]
        {
            let (budget, mut holder) = (BodyBudget::new(LARGE, LARGE), arriving_in(0));
            assert_eq!(read(&budget, "holder", None, &mut holder).await, (None, 0));
            let give_back = async {
                sleep(Duration::from_secs(room_after)).await;
                drop(holder);
            };
            let mut body = arriving_in(arrival);
            assert_eq!(
                tokio::join!(read(&budget, "other", None, &mut body), give_back).0,
                expected
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_stalled_body_ends_the_waits_on_its_own_connection_only() {
        let budget = BodyBudget::new(LARGE, LARGE);
        let [one, other] = [1, 2].map(|port| Some(SocketAddr::from(([127, 0, 0, 1], port))));
        let [mut stalled, mut beside, mut elsewhere] = [20, 0, 0].map(arriving_in);
        let outcomes = tokio::join!(
            biased;
            read(&budget, "a", one, &mut stalled),
            read(&budget, "b", one, &mut beside),
            read(&budget, "c", other, &mut elsewhere),
        );
        assert_eq!(outcomes, ((None, 20), (Some(429), 1), (Some(429), 30)));
    }
}
