//! The scripted server and its clocks. It is the client's last layer, in place of a socket.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use ash_core::answer::{Answer, AnswerKey};
use ash_core::book::{BookKey, PageId};
use ash_core::{BodyKind, Context, ContextId, Scope, Timestamp};
use http::{HeaderMap, HeaderValue};
use reqwest::{Method, Request, Response};
use reqwest_middleware::{Middleware, Next};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::network::{body_of, broken_connection, cut_body, response_to};

pub const NONCE: &str = "abababababababababababababababababababababababababababababababab";
const START: i64 = 1_800_000_000;

pub struct Stage {
    settings: Value,
    /// The client's pauses move this clock. The case's own seconds are added to it.
    started: Instant,
    awake: i64,
    asleep: i64,
    clock_set_by: i64,
    answers: VecDeque<Value>,
    contexts: u32,
    /// The headers with which each book was asked for.
    books: Vec<HeaderMap>,
    /// The proof of each context's first copy.
    pub first_proofs: HashMap<String, String>,
    /// The copy that the call's next one must equal, if it has the same context.
    last_copy: Option<(HeaderMap, Vec<u8>)>,
    pub trips: Vec<String>,
    /// When each signed request was sent.
    pub sent_at: Vec<Instant>,
}

enum Reply {
    Response(Response),
    Refused,
    Broken,
}

pub fn number(value: &Value) -> i64 {
    value.as_i64().unwrap_or_default()
}

pub fn merge(into: &mut Value, members: &Value) {
    for (key, value) in members.as_object().into_iter().flatten() {
        into[key] = value.clone();
    }
}

fn header<'a>(request: &'a Request, name: &str) -> &'a str {
    request.headers().get(name).map_or("", |value| value.to_str().unwrap())
}

impl Stage {
    pub fn new(settings: &Value) -> Self {
        Self {
            settings: settings.clone(),
            started: Instant::now(),
            awake: 0,
            asleep: 0,
            clock_set_by: 0,
            answers: VecDeque::new(),
            contexts: 0,
            books: Vec::new(),
            first_proofs: HashMap::new(),
            last_copy: None,
            trips: Vec::new(),
            sent_at: Vec::new(),
        }
    }

    pub fn begin(&mut self, step: &Value) {
        self.pass_time(step);
        merge(&mut self.settings, &step["server"]);
        self.answers = step["answers"].as_array().cloned().unwrap_or_default().into();
        (self.last_copy, self.trips, self.sent_at) = Default::default();
    }

    /// For a test whose layers try a call again, each time with a new timestamp.
    pub fn allow_signing_again(&mut self) {
        self.settings["signsAgain"] = true.into();
    }

    pub fn user_header(&self) -> Option<&str> {
        self.settings["userHeader"].as_str()
    }

    pub fn client_time(&self) -> (SystemTime, std::time::Instant) {
        let steady = Instant::now() + Duration::from_secs(self.awake as u64);
        (self.wall_time(self.clock_set_by), steady.into_std())
    }

    fn pass_time(&mut self, by: &Value) {
        self.awake += number(&by["wait"]);
        self.asleep += number(&by["sleep"]);
        self.clock_set_by += number(&by["setClock"]);
    }

    fn wall_time(&self, ahead: i64) -> SystemTime {
        let seconds = Duration::from_secs((START + self.awake + self.asleep + ahead) as u64);
        SystemTime::UNIX_EPOCH + seconds + self.started.elapsed()
    }

    fn now(&self) -> i64 {
        Timestamp::from(self.wall_time(number(&self.settings["ahead"]))).as_secs() as i64
    }

    fn counts_down(&mut self, setting: &str) -> bool {
        let left = number(&self.settings[setting]);
        self.settings[setting] = (left - 1).max(0).into();
        left > 0
    }

    fn issue(&mut self, request: &Request) -> Reply {
        let asked = serde_json::from_slice::<Value>(body_of(request)).unwrap_or_default();
        let wants_book = asked["book"] == true;
        self.trips.push(if wants_book { "ask+book" } else { "ask" }.into());
        if self.counts_down("breaksAsks") {
            return Reply::Broken;
        }
        if self.counts_down("failsAsks") {
            return self.respond(request, &json!({ "status": 503 }), Vec::new());
        }
        if let Some(status) = self.settings.get("objectsToBook").filter(|_| wants_book) {
            return self.respond(request, &json!({ "status": status }), Vec::new());
        }
        self.contexts += 1;
        let mut context = json!({ "contextId": format!("c{}", self.contexts), "nonce": NONCE });
        if self.settings["keepsAnswers"] == true {
            context["keepsAnswer"] = true.into();
        }
        if let Some(members) = self.settings.get("book").filter(|_| wants_book) {
            self.books.push(request.headers().clone());
            let expires = self.now() + self.settings["lifetime"].as_i64().unwrap_or(300);
            context["book"] = json!({
                "id": format!("ashb_{:032}", self.books.len()), "key": NONCE, "pages": 1024,
                "issuedAt": self.now() * 1000, "expiresAt": expires * 1000,
                "covers": ["* /api/*"], "except": [],
            });
            merge(&mut context["book"], members);
        }
        self.respond(request, &json!({ "status": 200 }), context.to_string().into())
    }

    fn answer(&mut self, request: &Request) -> Reply {
        let id = header(request, "x-ash-context-id");
        let page = id.strip_prefix("ashb_").map(|page| page.trim_start_matches('0'));
        let ahead = header(request, "x-ash-ts").parse::<i64>().unwrap() - self.now();
        let book = page.map(|page| page.split('.').next().unwrap().parse().unwrap());
        let answer = self.answers.pop_front().unwrap_or_else(|| self.usual(request, book, ahead));

        assert!(page.is_none() || ahead <= 0, "{id} is signed ahead of the server's clock");
        // The request is not cloned, since the client would take that for a retry.
        let copy = (request.headers().clone(), body_of(request).to_vec());
        if let Some(last) = self.last_copy.take().filter(|last| last.0["x-ash-context-id"] == id) {
            assert_eq!(last, copy);
        }
        self.last_copy =
            Some(copy).filter(|_| answer["status"] != 482 && self.settings["signsAgain"] != true);
        self.sent_at.push(Instant::now());
        self.pass_time(&answer);
        merge(&mut self.settings, &answer["then"]);
        if answer["connection"] == "refused" {
            self.trips.push("refused".into());
            return Reply::Refused;
        }
        self.trips.push(page.map_or(id.to_owned(), |page| format!("b{page}")));
        self.first_proofs.entry(id.into()).or_insert(header(request, "x-ash-proof").into());
        if answer["connection"] == "broken" {
            return Reply::Broken;
        }
        self.respond(request, &answer, self.body(request, &answer))
    }

    /// The answer to a request for which the step has none.
    fn usual(&self, request: &Request, book: Option<usize>, ahead: i64) -> Value {
        if let Some(book) = book {
            if let Some(answer) = self.settings["pagesOf"].get(format!("b{book}")) {
                return answer.clone();
            }
            let differs = |name| self.books[book - 1].get(name) != request.headers().get(name);
            if self.user_header().is_some_and(differs) {
                return json!({ "status": 461, "error": "ASH_BINDING_MISMATCH", "unused": "own" });
            }
        }
        match ahead.abs() {
            0..=30 => json!({ "status": 200, "verified": true }),
            _ => json!({ "status": 482, "header": "ASH_TIMESTAMP_INVALID" }),
        }
    }

    fn body(&self, request: &Request, answer: &Value) -> Vec<u8> {
        let Some(error) = answer.get("error") else {
            let has_body = answer["verified"] == true && answer["status"] != 204;
            return if has_body { b"done".into() } else { Vec::new() };
        };
        let id = header(request, "x-ash-context-id");
        let unused = |whose| if whose == "own" { id.to_owned() } else { format!("{id}1") };
        let sealed = answer.get("kept").map(|kept| self.seal(request, kept, answer));
        let body = json!({
            "error": error, "message": answer.get("message").unwrap_or(&json!("no")),
            "unused": answer["unused"].as_str().map(unused),
            "pending": answer["pending"], "storeAgeMs": answer["storeAgeMs"], "answer": sealed,
        });
        body.to_string().into()
    }

    fn seal(&self, request: &Request, kept: &Value, answer: &Value) -> String {
        let id: ContextId = header(request, "x-ash-context-id").parse().unwrap();
        let proof = self.first_proofs[id.as_str()].parse().unwrap();
        let mut opened = Answer::new(number(&kept["status"]) as u16, proof);
        for (name, value) in &headers(kept) {
            opened = opened.header(name.as_str(), value.as_bytes());
        }
        if kept["bodyOmitted"] != true {
            opened = opened.body(self.body(request, kept));
        }

        let body = match answer.get("sealedFor") {
            Some(_) => BodyKind::Raw.with(b"another body"),
            None => BodyKind::from_headers(request.headers()).unwrap().with(body_of(request)),
        };
        let signed = ash_core::Request::new("POST", request.url().path()).body(body);
        let nonce = match PageId::of(&id) {
            Some(page) => NONCE.parse::<BookKey>().unwrap().nonce(&page),
            None => NONCE.parse().unwrap(),
        };
        let mut context = Context::new(id, nonce, signed.binding().unwrap());
        if request.headers().contains_key("x-ash-scope-hash") {
            context = context.scope(Scope::new(["amount"]).unwrap());
        }
        if let Ok(previous) = header(request, "x-ash-chain-hash").parse() {
            context = context.after(previous);
        }
        let signature = context.sign(&signed, Timestamp::now()).unwrap();
        AnswerKey::for_signature(&context, &signature).seal(&opened).unwrap().as_str().to_owned()
    }

    fn respond(&self, request: &Request, answer: &Value, mut body: Vec<u8>) -> Reply {
        let ahead = number(&self.settings["ahead"]) + number(&self.settings["dateAhead"]);
        let mut response = response_to(request)
            .status(number(&answer["status"]) as u16)
            .header("date", httpdate::fmt_http_date(self.wall_time(ahead)))
            .header("content-length", body.len());
        response.headers_mut().unwrap().extend(headers(answer));
        if request.method() == Method::HEAD {
            body.clear();
        }
        let is_cut = answer["connection"] == "cut" && body.pop().is_some();
        let body = if is_cut { cut_body(body) } else { body.into() };
        Reply::Response(response.body(body).unwrap().into())
    }
}

fn headers(answer: &Value) -> HeaderMap {
    let is_failure = number(&answer["status"]) >= 400;
    let values = [
        ("content-type", answer.get("error").map(|_| "application/json".to_owned())),
        ("retry-after", answer.get("retryAfter").map(Value::to_string)),
        ("x-ash-error", answer["header"].as_str().map(str::to_owned)),
        ("x-ash-verified", answer.get("verified").filter(|_| is_failure).map(|_| "1".to_owned())),
    ];
    let header = |(name, value): (&str, Option<String>)| {
        Some((name.parse().unwrap(), HeaderValue::try_from(value?).unwrap()))
    };
    values.into_iter().filter_map(header).collect()
}

pub struct ScriptedServer(pub Arc<Mutex<Stage>>);

#[ash_store::async_trait]
impl Middleware for ScriptedServer {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut http::Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        // Calls that were started together are all on their way before the first is answered.
        tokio::task::yield_now().await;
        let reply = match request.url().path() {
            "/ash/context" => self.0.lock().unwrap().issue(&request),
            _ => self.0.lock().unwrap().answer(&request),
        };
        match reply {
            Reply::Response(response) => Ok(response),
            Reply::Refused => next.run(request, extensions).await,
            Reply::Broken => Err(broken_connection().await),
        }
    }
}
