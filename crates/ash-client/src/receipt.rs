//! What a response tells about the call that it answers.

use std::fmt;

use ash_core::{ContextId, Proof};

/// The context id and proof of a request. Pass it to
/// [`Client::send_after`](crate::Client::send_after) to chain a later request to that one.
#[derive(Clone, Debug)]
pub struct Receipt {
    context_id: ContextId,
    proof: Proof,
}

impl Receipt {
    /// Rebuilds a receipt from saved parts, to continue a chain in another process.
    pub fn new(context_id: ContextId, proof: Proof) -> Self {
        Self { context_id, proof }
    }

    /// The receipt of a response that came through a [`Client`](crate::Client).
    pub fn of(response: &reqwest::Response) -> Option<&Self> {
        response.extensions().get()
    }

    /// The context that the request spent.
    pub fn context_id(&self) -> &ContextId {
        &self.context_id
    }

    /// The request's proof.
    pub fn proof(&self) -> Proof {
        self.proof
    }
}

/// Details of the call behind a response: its context, its proof and its round trips. Unlike a
/// [`Receipt`], it is also available for ASHv1 calls.
///
/// ```no_run
/// # async fn run(client: ash_client::Client) -> Result<(), ash_client::Error> {
/// let response = client.send(client.http().get("https://shop.example/api/me")).await?;
/// if let Some(delivery) = ash_client::Delivery::of(&response) {
///     println!("{} round trips", delivery.round_trips());
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Delivery {
    pub(crate) context_id: ContextId,
    pub(crate) proof: String,
    pub(crate) round_trips: u32,
    pub(crate) is_replayed: bool,
}

impl Delivery {
    /// The delivery of a response that came through a [`Client`](crate::Client). A response from
    /// the context route has none.
    pub fn of(response: &reqwest::Response) -> Option<&Self> {
        response.extensions().get()
    }

    /// The context that the request spent.
    pub fn context_id(&self) -> &ContextId {
        &self.context_id
    }

    /// The proof as it was sent. For a replayed answer, it is the proof of the attempt that ran.
    pub fn proof(&self) -> &str {
        &self.proof
    }

    /// How many HTTP requests the call made: one with a page of a book, or two if it had to fetch a
    /// context. Each retry adds to that.
    pub fn round_trips(&self) -> u32 {
        self.round_trips
    }

    /// Whether the first response was lost, and this one is the answer that the server kept. It
    /// lacks `Set-Cookie`, `Date`, and headers that layers outside ASH add.
    pub fn is_replayed(&self) -> bool {
        self.is_replayed
    }
}

/// Leaves the proof out.
impl fmt::Debug for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Delivery")
            .field("context_id", &self.context_id)
            .field("round_trips", &self.round_trips)
            .field("is_replayed", &self.is_replayed)
            .finish_non_exhaustive()
    }
}
