//! The server behind nginx, and a client's view of both.

use std::cell::{Cell, OnceCell};

use ash_conformance::harness::{Answer, Api, Call, Pages, ReferenceServer};

use crate::config::PAGE;
pub use crate::config::{Config, Nginx, PREFIX, TRUST_NGINX};

#[test]
fn the_server_under_test_has_the_pages_options() {
    let (prefix, proxy) = (PREFIX[1], TRUST_NGINX[1].1);
    let options = format!("(store).public_prefix({prefix:?}).trusted_proxies([{proxy:?}]).build()");
    assert!(PAGE.contains(&options), "the page has no {options}");
}

/// An adapter, with or without books.
#[derive(Clone, Copy, Debug)]
pub struct Variant {
    framework: &'static str,
    pub books: bool,
}

/// Runs a test on each adapter, with and without books.
pub fn on_each(test: impl Fn(Variant)) {
    for framework in ["axum", "actix"] {
        for books in [false, true] {
            let variant = Variant { framework, books };
            println!("{variant:?}");
            test(variant);
        }
    }
}

impl Variant {
    /// The server as the page sets it up.
    pub fn server(self) -> ReferenceServer {
        self.server_with(&PREFIX, &TRUST_NGINX)
    }

    pub fn server_with(self, flags: &[&str], env: &[(&str, &str)]) -> ReferenceServer {
        let mut args = [&["--framework", self.framework], flags].concat();
        args.extend(self.books.then_some("--books"));
        ReferenceServer::start(env!("CARGO_BIN_EXE_reference-server"), &args, env)
    }

    /// A client of the page's nginx.
    pub fn client(self, nginx: &Nginx) -> Client {
        self.client_at(nginx.api, "/v1/ash/context")
    }

    pub fn client_at(self, api: Api, context_path: &'static str) -> Client {
        Client { api, context_path, books: self.books, book: OnceCell::new(), pages: Cell::new(0) }
    }
}

/// Signs with a page where the variant has books, and with a fetched context where it has not.
pub struct Client {
    api: Api,
    context_path: &'static str,
    books: bool,
    book: OnceCell<Pages>,
    pages: Cell<u32>,
}

impl Client {
    pub fn sign(&self, call: Call) -> Call {
        if !self.books {
            let ask = call.context_request().target(self.context_path);
            return call.signed(&self.api.send(&ask).context());
        }
        let ask = Pages::request_at(&call.target).target(self.context_path);
        let book = self.book.get_or_init(|| Pages::fetch_with(self.api, &ask));
        book.sign(call, self.pages.replace(self.pages.get() + 1))
    }

    pub fn call(&self, call: Call) -> Answer {
        self.api.send(&self.sign(call))
    }
}

impl Config {
    #[track_caller]
    pub fn without(self, line: &str) -> Self {
        self.with(line, "")
    }

    /// One server stands for both instances, as if they shared a store.
    pub fn start(self, server: &ReferenceServer) -> Nginx {
        self.start_before([server.api.0; 2])
    }
}

pub fn order() -> Call {
    Call::new("POST /v1/api/echo").json(r#"{"amount":5}"#)
}
