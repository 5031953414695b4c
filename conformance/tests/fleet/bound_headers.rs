//! A fleet that ties contexts and books to `x-tenant`.

use std::time::Duration;

use ash_conformance::harness::{Call, Pages, ReferenceServer};
use tokio::runtime::Runtime;

use crate::rig::{
    Clients, Ending, Fleet, Gateway, Instance, Language, Ledger, Reply, Store, Write, built,
};

const FLAGS: &[&str] = &["--books", "--answers", "--bind-header", "x-tenant"];

on_each_store!(tenants_stay_apart, "needs Node.js, and the store's server");
on_each_store!(
    releases_refuse_what_they_cannot_check,
    "needs .ci/released, and the store's server"
);

fn tenants_stay_apart(store: &Store) {
    let fleet = Fleet::start(&store.url(), FLAGS);
    let gateway = Gateway::reliable(fleet.apis());
    let (mut maker, runtime) = (Clients::new(Duration::from_secs(60)), Runtime::new().unwrap());
    let (mut records, mut writes) = (Vec::new(), (0..).map(Write));
    let mut clients = Vec::new();
    let replies = |write| gateway.passages(write).iter().map(|it| it.reply).collect::<Vec<_>>();

    for language in Language::ALL {
        for takes_books in [true, false] {
            let client = maker.make(language, gateway.api, takes_books);
            // Each tenant's first call fetches its book, and neither borrows or ends the other's.
            for (turn, tenant) in ["north", "south"].repeat(4).into_iter().enumerate() {
                let record = runtime.block_on(client.call_as(tenant, writes.next().unwrap()));
                let expected: &[Reply] = match takes_books && turn >= 2 {
                    true => &[Reply::Handled],
                    false => &[Reply::Issued, Reply::Handled],
                };
                assert_eq!(replies(record.write), expected, "{language:?}, turn {turn}");
                assert!(record.is_answered(), "{record:?}");
                records.push(record);
            }
            clients.push(client);
        }
    }

    gateway.rewrite("x-tenant: north", "x-tenant: south");
    for client in clients {
        let moved = runtime.block_on(client.call_as("north", writes.next().unwrap()));
        assert!(matches!(moved.ending, Ending::Failed { status: Some(461), .. }), "{moved:?}");
        // The other tenant still has its book.
        let untouched = runtime.block_on(client.call_as("south", writes.next().unwrap()));
        assert!(untouched.is_answered(), "{untouched:?}");
        records.extend([moved, untouched]);
    }
    let ledger = Ledger::audit(records, fleet.finish());
    assert!(ledger.doubts().all(|moved| ledger.runs_of(moved) == 0));
}

/// A release knows nothing of bound headers. It must not take such a record for one without them.
fn releases_refuse_what_they_cannot_check(store: &Store) {
    let url = store.url();
    let instance = Instance::start("axum", &url, FLAGS);
    let today = instance.server.api;
    let north = |call: Call| call.header("x-tenant", "north");
    let echo = north(Call::new("POST /api/echo").json(r#"{"amount":1}"#));

    // A release cannot read the record, and answers 500. The first has no books to look in.
    let releases =
        [("released-server", &[][..], 450), ("released-server-38a460e", &["--books"], 500)];
    for (release, flags, status_of_page) in releases {
        let program = built(release, ".ci/released");
        let args = [&["--store", &url], flags].concat();
        let released = ReferenceServer::start(program.to_str().unwrap(), &args, &[]);
        // It shares the store, and serves what is not bound.
        today.send(&released.api.sign(echo.clone().without("x-tenant"))).ok();

        let pages = Pages::fetch_with(today, &north(Pages::request()));
        for (number, tenant) in (0..).zip(["north", "south"]) {
            let context = today.send(&north(echo.context_request())).context();
            let call = echo.clone().header("x-tenant", tenant);
            let (with_context, with_page) =
                (call.clone().signed(&context), pages.sign(call, number));
            released.api.send(&with_context).refused(500, "store");
            released.api.send(&with_page).refused(status_of_page, "");
            // Neither was spent.
            today.send(&north(with_context)).ok();
            today.send(&north(with_page)).ok();
        }
    }
}
