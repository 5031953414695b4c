//! What `ash request` says about a write in doubt, and `--idempotent`.

use serde_json::json;

use crate::ash;
use crate::proxy::Api;

#[test]
fn a_write_in_doubt_names_its_context_and_the_cure() {
    let api = Api::start();
    for (loss, code) in [("504", 1), ("connection", 3), ("body", 3)] {
        let line = format!("request {}/unkept/echo?key=secret -d [1] -H x-lose:{loss}", api.url);
        let run = ash(&line);
        assert!(run.err.contains(&format!("(context {})", api.last_context_id())), "{}", run.err);
        assert!(
            run.err.contains("may have run") && run.err.contains("--idempotent"),
            "{}",
            run.err
        );
        assert!(run.code == code && !run.err.contains("secret"), "{}", run.err);

        let json = ash(&format!("{line} --json")).json();
        assert!(json["contextId"] == api.last_context_id() && json["mayHaveRun"] == true, "{json}");
    }
}

#[test]
fn a_call_whose_kept_answer_stays_lost_names_its_context() {
    let api = Api::start();
    let line =
        format!("request {}/api/echo -d [1] -H x-lose:connection --settle-within 1", api.url);
    let json = ash(&format!("{line} --json")).json();
    assert!(json["contextId"] == api.last_context_id() && json["mayHaveRun"] == true, "{json}");
    assert_eq!(api.runs(), 1);
}

#[test]
fn no_cure_is_offered_where_there_is_no_doubt_or_no_harm() {
    let api = Api::start();
    for call in [
        "status/500 -d [1]",
        "echo -H x-lose:504",
        "echo -H x-lose:connection",
        "echo -d [1] -H x-change:body",
    ] {
        let run = ash(&format!("request {}/unkept/{call}", api.url));
        assert!(run.err.contains(&api.last_context_id()), "{call}: {}", run.err);
        assert!(run.code != 0 && !run.err.contains("--idempotent"), "{call}: {}", run.err);
    }
}

#[test]
fn an_idempotent_call_is_signed_anew_until_it_has_an_answer() {
    let api = Api::start();
    let line = format!("request {}/unkept/bytes -d [1] -H x-lose-first:504 --json", api.url);
    let run = ash(&format!("{line} --idempotent --settle-within 60"));
    assert_eq!((run.code, &run.json()["body"], api.runs()), (0, &json!("[1]"), 2));
}

#[test]
fn a_handlers_failure_ends_an_idempotent_call() {
    let api = Api::start();
    let run = ash(&format!("request {}/unkept/status/503 -d [1] --idempotent", api.url));
    assert_eq!((run.code, api.runs()), (1, 1));
}

#[test]
fn an_idempotent_call_takes_no_context_and_follows_no_other() {
    let api = Api::start();
    let chained = format!("--previous-context-id c1 --previous-proof {}", "5e".repeat(32));
    for flags in ["--context {}", &chained] {
        let run = ash(&format!("request {}/api/echo -d [1] --idempotent {flags}", api.url));
        assert!(run.code == 2 && run.err.contains("cannot be used with"), "{}", run.err);
    }
    assert!(api.arrivals().is_empty());
}
