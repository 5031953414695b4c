//! HTTP/1.1 by hand, since an ordinary client would tidy the requests under test.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use ash_core::{Binding, BodyKind, Context, ErrorCode, Proof, Request, Scope, Timestamp};
use serde_json::{Value, json};

/// A request, byte for byte.
#[derive(Clone, Debug)]
pub struct Call {
    /// The method.
    pub method: String,
    /// The path and query.
    pub target: String,
    /// The headers. `Host` is added, and `Content-Length` unless the framing is given here.
    pub headers: Vec<(String, String)>,
    /// The body.
    pub body: Vec<u8>,
}

impl Call {
    /// A request with no body, from `METHOD /target`.
    pub fn new(line: &str) -> Self {
        let (method, target) = line.split_once(' ').expect("METHOD /target");
        Self { method: method.into(), target: target.into(), headers: Vec::new(), body: Vec::new() }
    }

    /// With a JSON body.
    pub fn json(self, body: impl AsRef<[u8]>) -> Self {
        self.header("content-type", "application/json").body(body)
    }

    /// With a form body.
    pub fn form(self, body: &str) -> Self {
        self.header("content-type", "application/x-www-form-urlencoded").body(body)
    }

    /// With another body.
    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        Self { body: body.as_ref().to_vec(), ..self }
    }

    /// With another path and query.
    pub fn target(self, target: &str) -> Self {
        Self { target: target.into(), ..self }
    }

    /// With this header in place of any of its name.
    pub fn header(self, name: &str, value: &str) -> Self {
        self.without(name).also(name, value)
    }

    /// With this header beside any of its name.
    pub fn also(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Without a header.
    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(known, _)| known != name);
        self
    }

    /// A header's value.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    /// The proof that it carries.
    pub fn proof(&self) -> Proof {
        self.get("x-ash-proof").expect("a signed request").parse().unwrap()
    }

    /// The request for its context.
    pub fn context_request(&self) -> Self {
        Self::new("POST /ash/context")
            .json(json!({ "method": self.method, "path": self.target }).to_string())
    }

    /// Signed now.
    pub fn signed(self, context: &Context) -> Self {
        self.signed_at(context, Timestamp::now())
    }

    /// Signed at some time.
    pub fn signed_at(self, context: &Context, at: Timestamp) -> Self {
        let (path, query) = self.target.split_once('?').unwrap_or((&self.target, ""));
        let kind = BodyKind::from_headers(self.headers.iter().cloned()).unwrap_or(BodyKind::Raw);
        let request = Request::new(&self.method, path).query(query).body(kind.with(&self.body));
        let signature = context.sign(&request, at).expect("a request that can be signed");
        signature.headers().fold(self, |call, (name, value)| call.header(name, &value))
    }

    /// The bytes to send.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut head = format!("{} {} HTTP/1.1\r\nhost: localhost\r\n", self.method, self.target);
        self.headers.iter().for_each(|(name, value)| head += &format!("{name}: {value}\r\n"));
        let is_framed = self.get("content-length").or(self.get("transfer-encoding")).is_some();
        if !is_framed && self.get("upgrade").is_none() {
            head += &format!("content-length: {}\r\n", self.body.len());
        }
        [head.as_bytes(), b"\r\n", &self.body].concat()
    }
}

/// A response.
#[derive(Clone, Debug)]
pub struct Answer {
    /// The status.
    pub status: u16,
    /// The reason phrase.
    pub reason: String,
    /// The headers, with their names in lower case.
    pub headers: Vec<(String, String)>,
    /// The body.
    pub body: Vec<u8>,
}

impl Answer {
    /// A header's value.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    /// The body as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// The body as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|_| panic!("{} {}", self.status, self.text()))
    }

    /// Asserts a 200.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.status, 200, "{}", self.text());
        self
    }

    /// Asserts a well-formed refusal with this status, whose message has `cause` in it.
    #[track_caller]
    pub fn refused(self, status: u16, cause: &str) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        assert_eq!(self.header("content-type"), Some("application/json"));
        let json = self.json();
        let code: ErrorCode = json["error"].as_str().unwrap().parse().unwrap();
        assert_eq!((code.status(), json["status"].as_u64()), (status, Some(status.into())));
        assert!(json["message"].as_str().unwrap().contains(cause), "no {cause:?} in {json}");
        self
    }

    /// The context in an answer from the context route.
    #[track_caller]
    pub fn context(self) -> Context {
        context(&self.ok().json())
    }
}

/// The context in the JSON that a server issues.
pub fn context(json: &Value) -> Context {
    let text = |key: &str| json[key].as_str().unwrap();
    let binding = Binding::verbatim(text("binding")).unwrap();
    let fields = json["scope"].as_array().into_iter().flatten().filter_map(Value::as_str);
    Context::new(text("contextId").parse().unwrap(), text("nonce").parse().unwrap(), binding)
        .scope(Scope::new(fields).unwrap())
}

/// A connection that is kept alive.
#[derive(Debug)]
pub struct Connection(pub TcpStream);

impl Connection {
    /// Sends a request and reads its response.
    pub fn send(&mut self, call: &Call) -> Answer {
        self.0.write_all(&call.to_bytes()).expect("the server takes the request");
        if call.method == "HEAD" { self.read_head() } else { self.receive() }
    }

    /// Reads a response.
    pub fn receive(&mut self) -> Answer {
        let mut answer = self.read_head();
        answer.body =
            vec![0; answer.header("content-length").map_or(0, |length| length.parse().unwrap())];
        self.0.read_exact(&mut answer.body).expect("the whole body");
        answer
    }

    /// Reads no further than the end of the head.
    fn read_head(&mut self) -> Answer {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            let mut buffer = [0; 1024];
            let arrived = self.0.peek(&mut buffer).expect("a response");
            assert!(arrived > 0, "the server closed the connection");
            let before = head.len();
            head.extend(&buffer[..arrived]);
            head.truncate(
                head.windows(4).position(|end| end == b"\r\n\r\n").map_or(head.len(), |at| at + 4),
            );
            self.0.read_exact(&mut buffer[..head.len() - before]).unwrap();
        }
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut response = httparse::Response::new(&mut headers);
        response.parse(&head).expect("a well-formed response");
        let header = |h: &httparse::Header<'_>| {
            (h.name.to_lowercase(), String::from_utf8_lossy(h.value).into())
        };
        Answer {
            status: response.code.unwrap(),
            reason: response.reason.unwrap().into(),
            headers: response.headers.iter().map(header).collect(),
            body: Vec::new(),
        }
    }
}

/// A server's address.
#[derive(Clone, Copy, Debug)]
pub struct Api(pub SocketAddr);

impl Api {
    /// The URL of a path.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.0)
    }

    /// Opens a connection.
    pub fn connect(&self) -> Connection {
        let socket = TcpStream::connect(self.0).expect("the server listens");
        socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        socket.set_nodelay(true).unwrap();
        Connection(socket)
    }

    /// Sends a request on a new connection.
    pub fn send(&self, call: &Call) -> Answer {
        self.connect().send(call)
    }

    /// Fetches a context for a request.
    #[track_caller]
    pub fn context(&self, call: &Call) -> Context {
        self.send(&call.context_request()).context()
    }

    /// Fetches a context and signs the request with it.
    #[track_caller]
    pub fn sign(&self, call: Call) -> Call {
        let context = self.context(&call);
        call.signed(&context)
    }

    /// Signs a request and sends it.
    #[track_caller]
    pub fn sign_and_send(&self, call: Call) -> Answer {
        self.send(&self.sign(call))
    }
}

/// Sends copies of a request at the same moment, to each server in turn. Gives their statuses.
pub fn race(servers: &[Api], call: &Call, copies: usize) -> Vec<u16> {
    let start = std::sync::Barrier::new(copies);
    std::thread::scope(|scope| {
        let racer = |mut connection: Connection| {
            let start = &start;
            scope.spawn(move || {
                start.wait();
                connection.send(call).status
            })
        };
        let racers: Vec<_> =
            servers.iter().cycle().take(copies).map(Api::connect).map(racer).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).collect()
    })
}
