//! One client on one kept-alive connection, making whole calls.

use std::net::SocketAddr;

use ash_conformance::harness::Call;
use ash_core::book::{BookId, BookKey};
use ash_core::{Binding, BodyKind, Context, Request, Timestamp};
use serde::Deserialize;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const PROTECTED: &str = "/api/echo";
const OPEN: &str = "/open/echo";

/// How a call is made.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Way {
    /// Unsigned, to the route that has no protection.
    Open,
    /// Fetch a context, sign, send.
    Context,
    /// Sign with the next page of a book, and send. Fetch a book when the last one is used up.
    Page,
}

impl Way {
    pub fn name(self) -> &'static str {
        match self {
            Self::Open => "unprotected",
            Self::Context => "context",
            Self::Page => "book",
        }
    }
}

/// The bytes that are the same in every call.
pub struct Messages {
    body: Vec<u8>,
    binding: Binding,
    unsigned: Vec<u8>,
    ask_for_context: Vec<u8>,
    ask_for_book: Vec<u8>,
    /// The protected request up to where its ASH headers go.
    head: Vec<u8>,
}

impl Messages {
    pub fn new(body: Vec<u8>) -> Self {
        let call = Call::new(&format!("POST {PROTECTED}")).json(&body);
        let with_book = json!({ "method": "POST", "path": PROTECTED, "book": true });
        let mut head = call.to_bytes();
        head.truncate(head.len() - body.len() - "\r\n".len());
        Self {
            binding: Binding::new("POST", PROTECTED, "").unwrap(),
            ask_for_context: call.context_request().to_bytes(),
            ask_for_book: call.context_request().body(with_book.to_string()).to_bytes(),
            unsigned: call.target(OPEN).to_bytes(),
            head,
            body,
        }
    }

    fn signed(&self, context: &Context) -> Vec<u8> {
        let request = Request::new("POST", PROTECTED).body(BodyKind::Json.with(&self.body));
        let signature = context.sign(&request, Timestamp::now()).expect("a body that is JSON");
        let mut bytes = Vec::with_capacity(self.unsigned.len() + 512);
        bytes.extend(&self.head);
        for (name, value) in signature.headers() {
            [name, ": ", &value, "\r\n"].iter().for_each(|part| bytes.extend(part.as_bytes()));
        }
        bytes.extend(b"\r\n");
        bytes.extend(&self.body);
        bytes
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Issued<'a> {
    context_id: &'a str,
    nonce: &'a str,
    book: Option<IssuedBook<'a>>,
}

#[derive(Deserialize)]
struct IssuedBook<'a> {
    id: &'a str,
    key: &'a str,
    pages: u32,
}

struct Book {
    id: BookId,
    key: BookKey,
    unused: std::ops::Range<u32>,
}

pub struct Caller {
    socket: TcpStream,
    response: Vec<u8>,
    book: Option<Book>,
}

impl Caller {
    pub async fn connect(server: SocketAddr) -> Self {
        let socket = TcpStream::connect(server).await.expect("the server listens");
        socket.set_nodelay(true).unwrap();
        Self { socket, response: Vec::with_capacity(4096), book: None }
    }

    pub async fn call(&mut self, way: Way, messages: &Messages) {
        let signed;
        let request = match way {
            Way::Open => &messages.unsigned,
            Way::Context => {
                signed = messages.signed(&self.fetch(&messages.ask_for_context, messages).await);
                &signed
            }
            Way::Page => {
                signed = messages.signed(&self.next_page(messages).await);
                &signed
            }
        };
        assert!(self.exchange(request).await == messages.body, "the handler echoes the body");
    }

    /// As in our clients, the call that fetches a book uses the context that comes with it.
    async fn next_page(&mut self, messages: &Messages) -> Context {
        if let Some(book) = &mut self.book
            && let Some(number) = book.unused.next()
        {
            return book.key.context(&book.id.page(number), messages.binding.clone());
        }
        self.book = None;
        let context = self.fetch(&messages.ask_for_book, messages).await;
        assert!(self.book.is_some(), "the server gave no book");
        context
    }

    async fn fetch(&mut self, ask: &[u8], messages: &Messages) -> Context {
        let issued: Issued<'_> = serde_json::from_slice(self.exchange(ask).await).unwrap();
        let (id, nonce) = (issued.context_id.parse().unwrap(), issued.nonce.parse().unwrap());
        if let Some(IssuedBook { id, key, pages }) = issued.book {
            let (id, key) = (id.parse().unwrap(), key.parse().unwrap());
            self.book = Some(Book { id, key, unused: 0..pages });
        }
        Context::new(id, nonce, messages.binding.clone())
    }

    /// Sends a request, and gives the body of its response, which must be a 200.
    async fn exchange(&mut self, request: &[u8]) -> &[u8] {
        let Self { socket, response: buffer, .. } = self;
        socket.write_all(request).await.unwrap();
        buffer.clear();
        loop {
            assert!(socket.read_buf(buffer).await.unwrap() > 0, "the server closed the connection");
            let mut headers = [httparse::EMPTY_HEADER; 16];
            let mut response = httparse::Response::new(&mut headers);
            let httparse::Status::Complete(head) = response.parse(buffer).unwrap() else {
                continue;
            };
            assert_eq!(response.code, Some(200), "{}", String::from_utf8_lossy(buffer));
            let length = response.headers.iter().find(|header| header.name == "content-length");
            let length: usize = str::from_utf8(length.unwrap().value).unwrap().parse().unwrap();
            if buffer.len() >= head + length {
                return &buffer[head..];
            }
        }
    }
}
