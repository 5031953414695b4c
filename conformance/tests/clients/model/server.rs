//! Two instances of a real server on one memory store, which live by the model's time.

use std::sync::Arc;
use std::time::Duration;

use ash_axum::{Ash, VerifiedRequest};
use ash_conformance::reference;
use ash_core::answer::SealedAnswer;
use ash_core::book::BookId;
use ash_core::{ChainHash, ContextId};
use ash_store::{
    Book, Count, KeptAnswer, MemoryStore, Record, Store, StoreAge, StoreError, UnixMillis,
    async_trait,
};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::json;

use super::ledger::Ledger;
use super::time::Time;

/// Where calls go. All but `not-kept` keep answers.
pub const PATHS: [&str; 12] = [
    "/api/pay",
    "/api/pay",
    "/api/pay",
    "/api/no-pages",
    "/api/no-pages",
    "/api/passes-on",
    "/api/not-kept",
    "/api/not-kept",
    "/api/moved",
    "/api/see-other/200",
    "/api/see-other/401",
    "/api/see-other/503",
];

/// The longest body that the other instance takes.
pub const SMALL_BODY_LIMIT: usize = 1024;

pub struct Server {
    pub instance: Router,
    /// It takes neither raw nor long bodies, and fewer of its routes take pages or keep answers.
    pub other_instance: Router,
    pub store: MemoryStore,
}

impl Server {
    pub fn start(time: &Arc<Time>, ledger: &Ledger) -> Self {
        let store = MemoryStore::new();
        let common = || {
            let clock = Arc::clone(time);
            reference::builder(Dated(store.clone(), time.exact().into(), Arc::clone(time)))
                .books("* /api/*")
                .no_books("* /api/no-pages")
                .keep_answers("POST /api/pay")
                .keep_answers("POST /api/no-pages")
                .keep_answers("POST /api/moved")
                .keep_answers("POST /api/see-other/*")
                .no_rate_limit()
                .clock(move || clock.server())
        };
        let usual = common().allow_raw_bodies().keep_answers("POST /api/passes-on");
        let other = common().max_body_bytes(SMALL_BODY_LIMIT).no_books("* /api/not-kept");
        Self {
            instance: routes(&usual.build().unwrap(), ledger),
            other_instance: routes(&other.build().unwrap(), ledger),
            store,
        }
    }
}

fn routes(ash: &Ash, ledger: &Ledger) -> Router {
    let api = Router::new().route("/api/{*name}", post(write).merge(get(read_receipt)));
    api.with_state(ledger.clone()).route_layer(ash.layer()).merge(ash.context_route())
}

async fn write(State(ledger): State<Ledger>, request: VerifiedRequest, body: String) -> Response {
    let (path, call) = (request.binding().path(), body.trim().parse().unwrap());
    // A 307 says that the write is still to be made, so it is no run.
    if path == "/api/moved" {
        return Redirect::temporary("/api/pay").into_response();
    }
    ledger.with(call, |entry| entry.runs += 1);
    if let Some(status) = path.strip_prefix("/api/see-other/") {
        return Redirect::to(&format!("/api/{status}/{call}")).into_response();
    }
    if path == "/api/passes-on" {
        // What a service further on answers when it is sent this request's ASH headers.
        let id = request.context_id().as_str();
        let refusal = json!({ "call": call, "error": "ASH_CTX_EXPIRED", "unused": id });
        return (StatusCode::from_u16(451).unwrap(), Json(refusal)).into_response();
    }
    Json(json!({ "call": call })).into_response()
}

/// The page that a write redirects to. Its path is the status to answer with, and the call's number.
async fn read_receipt(Path(name): Path<String>) -> impl IntoResponse {
    let (status, call) = name.split_once('/').unwrap();
    (status.parse::<StatusCode>().unwrap(), Json(json!({ "call": call.parse::<u32>().unwrap() })))
}

/// A memory store that was made at a moment of the model's time, which is ahead of the real one.
#[derive(Debug)]
struct Dated(MemoryStore, UnixMillis, Arc<Time>);

#[async_trait]
impl Store for Dated {
    fn keeps_books(&self) -> bool {
        true
    }

    fn keeps_answers(&self) -> bool {
        true
    }

    async fn age(&self) -> Option<StoreAge> {
        let age = UnixMillis::from(self.2.exact()).since(self.1);
        Some(StoreAge::new(age, age))
    }

    async fn keep_answer(&self, answer: KeptAnswer) -> Result<(), StoreError> {
        self.0.keep_answer(answer).await
    }

    async fn get_answer(
        &self,
        id: &ContextId,
        now: UnixMillis,
    ) -> Result<Option<SealedAnswer>, StoreError> {
        self.0.get_answer(id, now).await
    }

    async fn insert(&self, record: Record) -> Result<(), StoreError> {
        self.0.insert(record).await
    }

    async fn get(&self, id: &ContextId) -> Result<Option<Record>, StoreError> {
        self.0.get(id).await
    }

    async fn spend(
        &self,
        id: &ContextId,
        proof: ChainHash,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        self.0.spend(id, proof, now).await
    }

    async fn link(&self, id: &ContextId, next: &ContextId) -> Result<(), StoreError> {
        self.0.link(id, next).await
    }

    async fn count(
        &self,
        key: &str,
        window: Duration,
        now: UnixMillis,
    ) -> Result<Count, StoreError> {
        self.0.count(key, window, now).await
    }

    async fn clean_up(&self, now: UnixMillis) -> Result<u64, StoreError> {
        self.0.clean_up(now).await
    }

    async fn insert_book(&self, book: Book) -> Result<(), StoreError> {
        self.0.insert_book(book).await
    }

    async fn get_book(&self, id: &BookId) -> Result<Option<Book>, StoreError> {
        self.0.get_book(id).await
    }

    async fn spend_page(
        &self,
        book: &Book,
        number: u32,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        self.0.spend_page(book, number, now).await
    }
}
