//! A page's proof and its single use.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ash_conformance::harness::{Call, Pages, race};
use ash_core::Context;
use ash_server::prelude::*;
use serde_json::json;

use super::{assert_in_doubt, counted, with_books};
use crate::apps::{App, Fault, Faulty, Framework, ORDER, echo};

on_both_adapters!(
    pages_are_spent_in_any_order_and_each_once,
    fifty_copies_of_a_page_have_one_winner,
    other_numbers_and_the_books_own_id_are_unknown,
    nothing_is_written_and_no_hook_runs_before_the_proof_holds,
    a_page_has_the_books_mode,
    a_page_cannot_start_a_chain,
    a_known_book_costs_only_the_spend,
    a_lost_book_or_a_failing_store_leaves_the_call_in_doubt,
    a_page_of_an_unknown_book_is_never_called_unused,
    a_hook_that_answers_450_does_not_call_the_page_unused,
);

fn pages_are_spent_in_any_order_and_each_once<F: Framework>() {
    let app = with_books::<F>(|builder| builder);
    let pages = Pages::fetch(*app);
    for number in [1023, 0, 512, 1] {
        assert_eq!(app.send(&pages.sign(counted(), number)).ok().text(), ORDER);
        // Not even for another request.
        assert_in_doubt(app.send(&pages.sign(counted().body("1"), number)).refused(452, "used"));
    }
    assert_eq!(app.hits(), 4);

    let facts = app.send(&pages.sign(Call::new("GET /app/facts?b&a"), 2)).ok().json();
    assert_eq!(facts["contextId"], format!("{}.2", pages.id));
    assert_eq!(
        (&facts["binding"], &facts["kind"]),
        (&json!("GET|/app/facts|a=&b="), &json!("basic"))
    );
    app.send(&pages.sign(echo().target("/app/both"), 3)).ok();
}

fn fifty_copies_of_a_page_have_one_winner<F: Framework>() {
    let app = with_books::<F>(|builder| builder);
    let call = counted().json(format!("[{}0]", "1.5,".repeat(20_000)));
    let mut statuses = race(&[*app], &Pages::fetch(*app).sign(call, 9), 50);
    statuses.sort_unstable();
    assert_eq!((statuses, app.hits()), ([&[200][..], &[452; 49]].concat(), 1));
}

fn other_numbers_and_the_books_own_id_are_unknown<F: Framework>() {
    let app = with_books::<F>(|builder| builder);
    let pages = Pages::fetch(*app);
    let (key, binding) = (pages.key.expose(), pages.context(&counted(), 0).binding().clone());
    let hmac = |id: &str| {
        let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, key.as_bytes());
        let tag = ring::hmac::sign(&key, id.as_bytes());
        tag.as_ref().iter().map(|byte| format!("{byte:02x}")).collect::<String>()
    };
    let send = |id: &str, nonce: &str| {
        let context = Context::new(id.parse().unwrap(), nonce.parse().unwrap(), binding.clone());
        app.send(&counted().signed(&context))
    };
    for suffix in [".1024", ".4294967296", ".07", ".00", ".-1", ".", ".1.0", ".1e1", ""] {
        let id = format!("{}{suffix}", pages.id);
        assert_in_doubt(send(&id, &hmac(&id)).refused(450, "unknown"));
    }
    send(pages.id.as_str(), key).refused(450, "unknown");
    let id = format!("{}.7", pages.id);
    send(&id, &hmac(&id)).ok();
}

fn nothing_is_written_and_no_hook_runs_before_the_proof_holds<F: Framework>() {
    let runs = Arc::new(AtomicUsize::new(0));
    let (on_issue, on_user) = (Arc::clone(&runs), Arc::clone(&runs));
    let app = with_books::<F>(|builder| {
        let builder = builder.user(move |_| Some(on_user.fetch_add(1, SeqCst)).and(None));
        builder.on_issue(move |_, draft| Ok((on_issue.fetch_add(1, SeqCst), draft).1))
    });
    let (pages, stranger) = (Pages::fetch(*app), Pages::fetch(*app));
    let signed = pages.sign(counted(), 0);
    let forged = Pages { key: stranger.key, ..pages.clone() }.sign(counted(), 0);
    let page_1 = format!("{}.1", pages.id);

    runs.store(0, SeqCst);
    for (spoilt, status) in [
        (forged, 460),
        (pages.sign(counted(), 1024), 450),
        (signed.clone().body("1"), 460),
        (signed.clone().target("/app/other"), 460),
        (signed.clone().target("/alone"), 460),
        (signed.clone().header("x-ash-context-id", &page_1), 460),
        (signed.clone().header("x-ash-scope-hash", &"0".repeat(64)), 473),
        (signed.clone().header("x-ash-chain-hash", &"0".repeat(64)), 474),
        (signed.clone().header("x-ash-ts", "1"), 482),
        (signed.clone().header("content-type", "text/plain"), 415),
    ] {
        assert_in_doubt(app.send(&spoilt).refused(status, ""));
    }
    assert_eq!(runs.load(SeqCst), 0);
    app.send(&signed).ok();
    app.send(&pages.sign(counted(), 1)).ok();
}

fn a_page_has_the_books_mode<F: Framework>() {
    let store = MemoryStore::new();
    let strict = App::<F>::on(store.clone(), |builder| builder.books("* /*").mode(Mode::Strict));
    let lax = App::<F>::on(store, |builder| builder.books("* /*").mode(Mode::Minimal));
    let signed = Pages::fetch(*strict).sign(counted(), 0);
    lax.refuses(signed, |call| call.target("/app//counted"), 486, "//");
}

fn a_page_cannot_start_a_chain<F: Framework>() {
    let app = with_books::<F>(|builder| builder);
    let first = Pages::fetch(*app).sign(echo(), 0);
    app.send(&first).ok();
    let asked =
        json!({ "binding": "POST /api/echo", "previousContextId": first.get("x-ash-context-id") });
    app.send(&echo().context_request().body(asked.to_string())).refused(474, "`no_books`");
}

fn a_known_book_costs_only_the_spend<F: Framework>() {
    let store = Faulty::new(Fault::None);
    let app = App::<F>::on(store.clone(), |builder| builder.books("* /*"));
    let (known, new) = (Pages::fetch(*app), Pages::fetch(*app));
    app.send(&known.sign(echo(), 0)).ok();
    store.set(Fault::GetBookFails);
    app.send(&known.sign(echo(), 1)).ok();
    app.send(&new.sign(echo(), 0)).refused(500, "store");
}

fn a_lost_book_or_a_failing_store_leaves_the_call_in_doubt<F: Framework>() {
    let store = Faulty::new(Fault::None);
    let app = App::<F>::on(store.clone(), |builder| builder.books("* /app/*"));
    let pages = Pages::fetch(*app);
    app.send(&pages.sign(counted(), 0)).ok();
    // The first call breaks a rule, which may be reported only once the page is spent.
    for (fault, status) in [(Fault::SpendFails, 500), (Fault::BooksLost, 450)] {
        store.set(fault);
        for call in [echo(), counted(), counted()] {
            assert_in_doubt(app.send(&pages.sign(call, 1)).refused(status, ""));
        }
    }
    assert_eq!(app.hits(), 1);
}

fn a_page_of_an_unknown_book_is_never_called_unused<F: Framework>() {
    let pages = Pages::fetch(*with_books::<F>(|builder| builder));
    let before_restart = pages.sign(counted(), 0);
    let app = with_books::<F>(|builder| builder);
    let after_restart = counted().signed_at(&pages.context(&counted(), 1), app.travel(2));
    for signed in [before_restart, after_restart] {
        let refusal = app.send(&signed).refused(450, "unknown");
        assert!(refusal.json()["storeAgeMs"].is_array());
        assert_in_doubt(refusal);
    }
}

fn a_hook_that_answers_450_does_not_call_the_page_unused<F: Framework>() {
    let app = with_books::<F>(|builder| {
        builder.on_issue(|_, draft| match draft.binding().path() {
            "/app/counted" => Err(Refusal::new(ErrorCode::ContextNotFound, "no such cart")),
            _ => Ok(draft),
        })
    });
    assert_in_doubt(app.send(&Pages::fetch(*app).sign(counted(), 0)).refused(450, "cart"));
}
