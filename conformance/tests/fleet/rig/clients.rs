//! The Rust client and the JavaScript module behind one face.

use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ash_conformance::harness::Api;

use super::driver::{Options, Order};
use super::{DriverProcess, Record, Write, built};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    Rust,
    JavaScript,
}

impl Language {
    pub const ALL: [Self; 2] = [Self::Rust, Self::JavaScript];
}

/// Makes clients, and numbers them from zero. Today's clients in JavaScript share one process.
pub struct Clients {
    node: Arc<DriverProcess>,
    settle_within: Duration,
    prefix: &'static str,
    made: usize,
}

impl Clients {
    pub fn new(settle_within: Duration) -> Self {
        let node = Arc::new(DriverProcess::start(&mut DriverProcess::node("driver.js")));
        Self { node, settle_within, prefix: "", made: 0 }
    }

    /// For a gateway that offers the API under this path.
    pub fn under(self, prefix: &'static str) -> Self {
        Self { prefix, ..self }
    }

    /// A client of this server. It shares its books with no other.
    pub fn make(&mut self, language: Language, api: Api, takes_books: bool) -> Client {
        let options = self.options(takes_books);
        let engine = match language {
            Language::Rust => Engine::InProcess(Box::new(options.client())),
            Language::JavaScript => Engine::Driver(Arc::clone(&self.node)),
        };
        self.add(api, options, engine)
    }

    /// A client of release d84d21c, with books.
    pub fn make_released(&mut self, language: Language, api: Api) -> Client {
        let released = |name| built(name, ".ci/released");
        let driver = match language {
            Language::Rust => {
                DriverProcess::start(&mut Command::new(released("released-client-d84d21c")))
            }
            Language::JavaScript => DriverProcess::start(
                DriverProcess::node("driver.js").arg(released("released-ash-d84d21c.mjs")),
            ),
        };
        self.add(api, self.options(true), Engine::Driver(Arc::new(driver)))
    }

    /// A client in each language with books, and one without.
    pub fn one_of_each_kind(&mut self, api: Api) -> Vec<Client> {
        let kinds = Language::ALL.map(|language| [(language, true), (language, false)]).concat();
        kinds.into_iter().map(|(language, books)| self.make(language, api, books)).collect()
    }

    fn options(&self, books: bool) -> Options {
        let settle_within = self.settle_within.as_millis().try_into().unwrap();
        Options { books, settle_within, context_url: format!("{}/ash/context", self.prefix) }
    }

    fn add(&mut self, api: Api, options: Options, engine: Engine) -> Client {
        self.made += 1;
        Client { number: self.made - 1, base_url: api.url(self.prefix), options, engine }
    }
}

/// Clones share their books.
#[derive(Clone)]
pub struct Client {
    pub number: usize,
    base_url: String,
    options: Options,
    engine: Engine,
}

#[derive(Clone)]
enum Engine {
    InProcess(Box<ash_client::Client>),
    Driver(Arc<DriverProcess>),
}

impl Client {
    pub async fn call(&self, write: Write) -> Record {
        self.call_as("any", write).await
    }

    /// Calls with this value of `x-tenant`.
    pub async fn call_as(&self, tenant: &str, write: Write) -> Record {
        let headers = [("content-type", "application/json"), ("x-tenant", tenant)];
        let order = Order {
            client: self.number,
            options: self.options.clone(),
            url: format!("{}{}", self.base_url, write.target()),
            headers: headers.map(|(name, value)| (name.into(), value.into())).into(),
            body: r#"{"amount":5}"#.into(),
        };
        let start = Instant::now();
        let ending = match &self.engine {
            Engine::InProcess(client) => order.send(client).await,
            Engine::Driver(driver) => driver.call(order).await,
        };
        Record { write, client: self.number, span: start..Instant::now(), ending }
    }
}
