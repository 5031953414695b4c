//! What each mode refuses.

use ash_conformance::harness::Call;
use ash_core::Mode::{self, Balanced, Minimal, Strict};

use crate::apps::{App, Framework, echo, order};

on_both_adapters!(
    each_mode_refuses_its_spellings_and_those_of_the_modes_below,
    strict_refuses_the_nonce_header
);

fn each_mode_refuses_its_spellings_and_those_of_the_modes_below<F: Framework>() {
    let (json, form) = (|body: &str| echo().body(body), |body| echo().form(body));
    let get = |target| Call::new("GET /").target(target);
    // The mode that starts refusing, what was signed, what is sent under its proof, and the refusal.
    let cases: [(Mode, Call, Call, u16, &str); 19] = [
        (Minimal, form("to=kim"), form("to=kim&#&admin=true"), 484, "%23"),
        (Minimal, form("to=kim"), form("?to=kim"), 484, "%3F"),
        (Minimal, get("/api/echo?a=1"), get("/api/echo??a=1"), 484, "%3F"),
        (Minimal, order().body("{}"), order().body("[1]"), 484, "JSON object"),
        (Minimal, order().body("{}"), order().form("amount=1"), 484, "JSON object"),
        (Balanced, json(r#"{"n":1}"#), json(r#"{"n":9,"n":1}"#), 484, "repeated key"),
        (
            Balanced,
            json(r#"[{"a":0,"é":1}]"#),
            json(r#"[{"e\u0301":9,"a":0,"é":1}]"#),
            484,
            "repeated key",
        ),
        (Balanced, json("100000000000000000000"), json("100000000000000000001"), 484, "64 bits"),
        (Balanced, json("-1e30"), json("-1000000000000000000000000000001"), 484, "64 bits"),
        (Balanced, get("/api/echo/b"), get("/api/echo/a/../b"), 485, "dot segment"),
        (Balanced, get("/api/echo/b"), get("/api/echo/%2E/b"), 485, "dot segment"),
        (Balanced, get("/api/echo/a/b"), get("/api/echo/a%2fb"), 485, "encoded slash"),
        (Strict, get("/api/echo/a/b"), get("/api/echo/a//b"), 486, "//"),
        (Strict, get("/api/echo?q=a%2Bb"), get("/api/echo?q=a+b"), 486, "%20"),
        (Strict, form("q=a%2Bb"), form("q=a+b"), 486, "%20"),
        (Strict, get("/api/echo?a=1&a=2"), get("/api/echo?a=2&a=1"), 486, "equal keys"),
        (Strict, form("a=1&a=2&b=0"), form("a=2&b=0&%61=1"), 486, "equal keys"),
        (Strict, order().body(r#"{"amount":1}"#), order().body(r#"{"amount":1}"#), 475, "currency"),
        (Strict, order().body(""), order().body(""), 475, "amount"),
    ];
    for mode in [Minimal, Balanced, Strict] {
        let app = App::<F>::with(|builder| builder.mode(mode));
        for (from, signed, sent, status, cause) in cases.clone() {
            let signed = app.sign(signed).without("content-type");
            let headers = [sent.headers.clone(), signed.headers].concat();
            let answer = app.send(&Call { headers, ..sent });
            if mode >= from {
                answer.refused(status, cause)
            } else {
                answer.ok()
            };
        }
        for harmless in
            [json("[1000000000000000000000,18446744073709552000]"), form("b=1&a=1&a=2"), order()]
        {
            app.sign_and_send(harmless).ok();
        }
    }
}

fn strict_refuses_the_nonce_header<F: Framework>() {
    let app = App::<F>::with(|builder| builder.mode(Strict));
    let context = app.context(&echo());
    app.refuses(
        echo().signed(&context),
        |call| call.header("x-ash-nonce", context.nonce().expose()),
        486,
        "x-ash-nonce",
    );
}
