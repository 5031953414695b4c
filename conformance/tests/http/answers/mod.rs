//! Kept answers, and the store's age.

mod announcing;
mod callers;
mod keeping;
mod layers;
mod limits;
mod running;
mod shop;

use std::io::{Read, Write};

use ash_conformance::harness::{Answer, Api, Call, Pages, wait_until};
use ash_core::answer::{self, AnswerKey};
use ash_core::{BodyKind, Context, Request, Timestamp};
use ash_server::prelude::*;

use crate::apps::{App, Framework, echo};

fn keeping<F: Framework>(builder: Builder<F>) -> Builder<F> {
    builder.keep_answers("* /*").books("* /app/*").books("* /outer/*")
}

fn to(target: &str) -> Call {
    echo().target(target)
}

/// A signed request, with what its client needs to open the answer.
struct Sent {
    call: Call,
    context: Context,
}

impl Sent {
    fn new(call: Call, context: Context) -> Self {
        Self { call: call.signed(&context), context }
    }

    fn with_context<F: Framework>(app: &App<F>, call: Call) -> Self {
        Self::new(call.clone(), app.context(&call))
    }

    /// The same call, signed with a context of its own and with a page.
    fn both_ways<F: Framework>(app: &App<F>, call: Call) -> [Self; 2] {
        Self::both_ways_as(app, call, |call| call)
    }

    /// `caller` adds the headers that the call and its context request share.
    fn both_ways_as<F: Framework>(app: &App<F>, call: Call, caller: fn(Call) -> Call) -> [Self; 2] {
        let context = app.send(&caller(call.context_request())).context();
        let page = Pages::fetch_with(**app, &caller(Pages::request())).context(&call, 0);
        [context, page].map(|context| Self::new(caller(call.clone()), context))
    }

    /// Sends copies until one brings the answer, and opens that.
    #[track_caller]
    fn answer(&self, api: &Api) -> answer::Answer {
        let mut sealed = None;
        wait_until("the answer is kept", || {
            let json = api.send(&self.call).refused(452, "already used").json();
            sealed = json["answer"].as_str().map(str::to_owned);
            assert_eq!(json.get("pending").is_none(), sealed.is_some(), "{json}");
            sealed.is_some()
        });
        let Call { method, target, headers, body } = &self.call;
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let kind = BodyKind::from_headers(headers.iter().cloned()).unwrap_or(BodyKind::Raw);
        let request = Request::new(method, path).query(query).body(kind.with(body));
        let signature = self.context.sign(&request, Timestamp::now()).unwrap();
        let key = AnswerKey::for_signature(&self.context, &signature);
        key.open(&sealed.unwrap().parse().unwrap()).unwrap()
    }
}

/// Sends a request, and hangs up once `wait_for_handler` has returned.
fn hang_up(api: &Api, call: &Call, wait_for_handler: impl FnOnce()) {
    let mut connection = api.connect();
    connection.0.write_all(&call.to_bytes()).unwrap();
    wait_for_handler();
    // The server closes its side only once it has dropped the request.
    connection.0.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(connection.0.read(&mut [0]).unwrap_or(0), 0);
}

fn header<'a>(answer: &'a answer::Answer, name: &str) -> Option<&'a str> {
    let (_, value) = answer.headers.iter().find(|(own, _)| own == name)?;
    Some(str::from_utf8(value).unwrap())
}

#[track_caller]
fn assert_pending(refusal: Answer) {
    let json = refusal.refused(452, "already used").json();
    assert_eq!((&json["pending"], json.get("answer")), (&true.into(), None), "{json}");
}

#[track_caller]
fn assert_told_nothing(refusal: Answer) {
    let json = refusal.refused(452, "already used").json();
    assert_eq!((json.get("pending"), json.get("answer")), (None, None), "{json}");
}
