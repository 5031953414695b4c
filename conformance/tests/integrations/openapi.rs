//! The OpenAPI description, held against the server in both directions: all that the server sends
//! is described, and all that is described gets sent.

use std::collections::BTreeSet;
use std::io::Write;

use ash_conformance::harness::{Answer, Api, Call, Pages, wait_until};
use ash_core::{Context, ErrorCode};
use serde_json::{Value, json};

use crate::{echo, on_both_adapters};

const ROUTE: &str = "#/paths/~1ash~1context/post";
const JSON_SCHEMA: &str = "content/application~1json/schema";

struct Description {
    document: Value,
    /// The place in the document of each member that has been met.
    seen: BTreeSet<String>,
}

impl Description {
    fn new() -> Self {
        let document = serde_json::from_str(ash_server::openapi::JSON).unwrap();
        Self { document, seen: BTreeSet::new() }
    }

    /// What is at a place in the document, or at the place that it refers to.
    fn resolve(&self, place: &str) -> (String, Value) {
        let found = self.document.pointer(place.trim_start_matches('#'));
        let found = found.unwrap_or_else(|| panic!("{place} is not described"));
        match found["$ref"].as_str() {
            Some(target) => self.resolve(target),
            None => (place.to_owned(), found.clone()),
        }
    }

    /// Stricter than JSON Schema, which would allow a member that is not described.
    fn check(&mut self, place: &str, value: &Value) {
        let (place, schema) = self.resolve(place);
        let fits = match (schema["type"].as_str().unwrap(), value) {
            ("object", Value::Object(members)) => {
                for (name, member) in members {
                    self.check(&format!("{place}/properties/{name}"), member);
                    self.seen.insert(format!("{place}/properties/{name}"));
                }
                let mut required = schema["required"].as_array().into_iter().flatten();
                required.all(|name| members.contains_key(name.as_str().unwrap()))
            }
            ("array", Value::Array(items)) => {
                items.iter().for_each(|item| self.check(&format!("{place}/items"), item));
                let limit = |name: &str, default| schema[name].as_u64().unwrap_or(default);
                (limit("minItems", 0)..=limit("maxItems", u64::MAX)).contains(&(items.len() as u64))
            }
            ("string", Value::String(_)) => {
                schema["enum"].as_array().is_none_or(|all| all.contains(value))
            }
            ("integer", _) => value.is_u64(),
            ("boolean", _) => value.is_boolean(),
            _ => false,
        };
        assert!(fits, "{value} does not fit {place}");
    }

    /// Sends a request to the context route, and checks it and its answer.
    fn ask(&mut self, api: Api, asked: Value) -> Value {
        self.check(&format!("{ROUTE}/requestBody/{JSON_SCHEMA}"), &asked);
        let call = Call::new("POST /ash/context").json(asked.to_string());
        let issued = api.send(&call).ok().json();
        self.check(&format!("{ROUTE}/responses/200/{JSON_SCHEMA}"), &issued);
        issued
    }

    fn check_refusal(&mut self, answer: &Answer, status: u16) {
        assert_eq!(answer.status, status, "{}", answer.text());
        let (place, _) = self.resolve(&format!("{ROUTE}/responses/4XX"));
        self.check(&format!("{place}/{JSON_SCHEMA}"), &answer.json());
        self.check(
            &format!("{place}/headers/x-ash-error/schema"),
            &answer.header("x-ash-error").into(),
        );
    }

    fn unseen(&self) -> Vec<String> {
        let mut members = Vec::new();
        for (name, schema) in self.document["components"]["schemas"].as_object().unwrap() {
            let keys = schema["properties"].as_object().into_iter().flat_map(|all| all.keys());
            members.extend(keys.map(|key| format!("#/components/schemas/{name}/properties/{key}")));
        }
        members.retain(|member| !self.seen.contains(member));
        members
    }
}

/// The refusal of one copy of a request, while the handler works on the other.
fn refusal_of_a_second_copy(api: Api) -> Answer {
    let slow = api.sign(Call::new("POST /api/work?ms=50000"));
    let mut copies = [api.connect(), api.connect()];
    for copy in &mut copies {
        copy.0.write_all(&slow.to_bytes()).unwrap();
        copy.0.set_nonblocking(true).unwrap();
    }
    let answered = || copies.iter().position(|copy| copy.0.peek(&mut [0]).is_ok());
    wait_until("one copy is refused", || answered().is_some());
    let refused = answered().unwrap();
    copies[refused].0.set_nonblocking(false).unwrap();
    copies[refused].receive()
}

#[test]
fn the_description_and_the_server_agree() {
    on_both_adapters(&["--books", "--answers", "--bind-header", "x-tenant"], |api| {
        let mut description = Description::new();
        let with_book = json!({ "method": "POST", "path": "/api/echo", "query": "", "book": true });
        let pages = Pages::read(&description.ask(api, with_book)).unwrap();

        let issued = description.ask(api, json!({ "binding": "POST /api/orders" }));
        let order =
            echo().target("/api/orders").signed(&ash_conformance::harness::context(&issued));
        api.send(&order).ok();
        let next =
            json!({ "binding": "POST /api/checkout", "previousContextId": issued["contextId"] });
        description.ask(api, next);

        wait_until("the answer is kept", || api.send(&order).json()["answer"].is_string());
        let unknown = Context::generate("POST /api/echo".parse().unwrap()).unwrap();
        for (answer, status) in [
            (api.send(&order), 452),
            (refusal_of_a_second_copy(api), 452),
            (api.send(&echo().signed(&unknown)), 450),
            (api.send(&pages.sign(echo().header("x-demo-user", "kim"), 0)), 461),
            (api.send(&pages.sign(echo(), 1).body("1")), 460),
            (api.send(&echo()), 483),
            (api.send(&Call::new("POST /ash/context").json("{}")), 485),
        ] {
            description.check_refusal(&answer, status);
        }
        assert_eq!(description.unseen(), [""; 0]);
    });
}

#[test]
fn the_description_lists_the_error_codes() {
    let (_, codes) = Description::new().resolve("#/components/schemas/AshErrorCode");
    let codes = codes["enum"].as_array().unwrap().iter().map(|code| code.as_str().unwrap());
    let statuses: BTreeSet<_> =
        codes.map(|code| code.parse::<ErrorCode>().unwrap().status()).collect();
    assert_eq!(statuses.len(), 17);
}
