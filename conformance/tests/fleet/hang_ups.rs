//! Clients that close their connections in the ordinary way, while their handlers run.

use ash_conformance::harness::{Call, wait_until};

use crate::rig::{Instance, start_handler};

/// With its default settings, actix-web would hide these hang-ups from ASH.
#[test]
fn calls_left_behind_are_limited_on_both_frameworks() {
    for framework in ["axum", "actix"] {
        let flags = ["--answers", "--max-calls-left-behind", "2"];
        let instance = Instance::start(framework, "memory", &flags);
        let api = instance.server.api;
        drop(start_handler(api, &api.sign(Call::new("POST /api/work?ms=60000"))));
        wait_until("the caller's next call is refused", || {
            api.sign_and_send(Call::new("POST /api/echo")).status == 429
        });
    }
}
