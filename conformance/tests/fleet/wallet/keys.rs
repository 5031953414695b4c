//! The rules of the idempotency key, on SQLite and on PostgreSQL.

use std::process::Command;

use ash_conformance::harness::{Api, Call, repository};
use serde_json::{Value, json};

use super::callers::Transfer;
use super::database::Database;
use super::{example, start_wallet};
use crate::rig::{Instance, Store, Write, start_handler};

struct Wallet {
    instance: Instance,
    database: Database,
    _server: Store,
}

impl Wallet {
    fn on(server: Store) -> Self {
        let create = if matches!(server, Store::Sqlite(_)) { "?mode=rwc" } else { "" };
        let url = server.url() + create;
        let instance = start_wallet(&url, "memory");
        Self { instance, database: Database::open(&url), _server: server }
    }

    fn api(&self) -> Api {
        self.instance.server.api
    }

    /// Each call has a context of its own, so only the key ties two calls together.
    fn sign(&self, user: &str, body: &Value) -> Call {
        let signed_in = |call: Call| call.header("authorization", &format!("Bearer {user}"));
        let call = signed_in(Call::new("POST /api/transfers").json(body.to_string()));
        let context = self.api().send(&signed_in(call.context_request())).context();
        call.signed(&context)
    }

    fn post(&self, user: &str, body: &Value) -> (u16, Value) {
        let answer = self.api().send(&self.sign(user, body));
        (answer.status, answer.json())
    }

    fn send(&self, transfer: &Transfer) -> (u16, Value) {
        self.post(&transfer.from, &transfer.body())
    }
}

fn paid(balance: i64) -> (u16, Value) {
    (201, json!({ "outcome": "paid", "balance": balance }))
}

fn declined(reason: &str) -> (u16, Value) {
    (402, json!({ "outcome": "declined", "reason": reason }))
}

macro_rules! on_both_databases {
    ($($scenario:ident)*) => {$(
        mod $scenario {
            use super::{Store, Wallet};

            #[test]
            fn on_sqlite() {
                super::$scenario(Wallet::on(Store::sqlite()));
            }

            #[test]
            #[ignore = "needs PostgreSQL and the examples"]
            fn on_postgres() {
                super::$scenario(Wallet::on(Store::postgres()));
            }
        }
    )*};
}

on_both_databases! {
    a_repeat_gets_the_first_response_even_after_a_crash
    the_same_key_with_other_content_is_refused
    keys_belong_to_their_user
    concurrent_calls_with_one_key_pay_once
    a_decline_is_final
}

fn a_repeat_gets_the_first_response_even_after_a_crash(mut wallet: Wallet) {
    let transfers = [0, 1].map(|number| Transfer::new(Write(number), "alice", "bob", 250));
    assert_eq!(wallet.send(&transfers[0]), paid(9750));
    assert_eq!(wallet.send(&transfers[1]), paid(9500));
    assert_eq!(wallet.send(&transfers[0]), paid(9750));
    wallet.instance.restart("KILL");
    assert_eq!(wallet.send(&transfers[0]), paid(9750));
    wallet.database.assert_has_exactly(&transfers);
}

fn the_same_key_with_other_content_is_refused(wallet: Wallet) {
    let first = Transfer::new(Write(0), "alice", "bob", 250);
    assert_eq!(wallet.send(&first), paid(9750));
    let reused =
        json!({ "outcome": "invalid", "reason": "this key was used for another transfer" });
    for (to, cents) in [("bob", 251), ("alice", 250)] {
        assert_eq!(
            wallet.send(&Transfer::new(Write(0), "alice", to, cents)),
            (422, reused.clone())
        );
    }
    assert_eq!(wallet.send(&first), paid(9750));
    wallet.database.assert_has_exactly(&[first]);
}

fn keys_belong_to_their_user(wallet: Wallet) {
    wallet.database.add_account("carol");
    wallet.database.add_account("dave");
    // Bob sends the very same body as Alice, and Dave another one under the same key.
    let transfers = [("alice", 250), ("bob", 250), ("dave", 7)]
        .map(|(from, cents)| Transfer::new(Write(0), from, "carol", cents));
    for transfer in transfers.iter().chain(&transfers) {
        assert_eq!(wallet.send(transfer), paid(10_000 - transfer.cents));
    }
    wallet.database.assert_has_exactly(&transfers);
}

fn concurrent_calls_with_one_key_pay_once(wallet: Wallet) {
    let transfer = Transfer::new(Write(0), "alice", "bob", 250);
    let calls = [(); 4].map(|()| wallet.sign("alice", &transfer.body()));
    // No handler can end before all have begun.
    let lock = wallet.database.lock_accounts(&["alice"]);
    let mut connections = calls.each_ref().map(|call| start_handler(wallet.api(), call));
    wallet.database.runtime.block_on(lock.rollback()).unwrap();

    for connection in &mut connections {
        let answer = connection.receive();
        assert_eq!((answer.status, answer.json()), paid(9750));
    }
    wallet.database.assert_has_exactly(&[transfer]);
}

fn a_decline_is_final(wallet: Wallet) {
    // Bob's account is changed after Alice's, so this decline must undo a credit.
    let too_much = Transfer::new(Write(0), "bob", "alice", 10_001);
    let to_nobody = Transfer::new(Write(1), "alice", "carol", 1);
    assert_eq!(wallet.send(&too_much), declined("not enough money"));
    assert_eq!(wallet.send(&to_nobody), declined("no such recipient"));

    let top_up = Transfer::new(Write(2), "alice", "bob", 1);
    assert_eq!(wallet.send(&top_up), paid(9999));
    wallet.database.add_account("carol");
    assert_eq!(wallet.send(&too_much), declined("not enough money"));
    assert_eq!(wallet.send(&to_nobody), declined("no such recipient"));
    wallet.database.assert_has_exactly(&[top_up]);
}

#[test]
fn a_malformed_order_is_refused_with_its_cause() {
    let wallet = Wallet::on(Store::sqlite());
    for (field, value) in [
        ("key", json!("")),
        ("key", json!("k".repeat(129))),
        ("key", json!(null)),
        ("to", json!("b\0b")),
        ("cents", json!(0)),
        ("cents", json!(-5)),
        ("cents", json!(2.5)),
        ("cents", json!(1_u64 << 32)),
        ("note", json!("not a field")),
    ] {
        let mut body = Transfer::new(Write(0), "alice", "bob", 250).body();
        body[field] = value;
        let (status, told) = wallet.post("alice", &body);
        assert_eq!(status, 422, "{body}");
        assert!(told["reason"].as_str().unwrap().contains(field), "{body}: {told}");
    }
    wallet.database.assert_has_exactly(&[]);
}

#[test]
#[ignore = "needs Node.js and the examples"]
fn the_callers_programs_pay_once_between_them() {
    let wallet = Wallet::on(Store::sqlite());
    let transfer = Transfer::new(Write(0), "alice", "bob", 250);
    let mut node = Command::new("node");
    node.arg(repository().join("crates/ash-axum/examples/wallet_caller/main.js"));
    for mut program in [Command::new(example("wallet_caller")), node] {
        program.args(["alice", "bob", "250", &transfer.key, &wallet.api().url("")]);
        let output = program.env("NO_PROXY", "127.0.0.1").output().unwrap();
        assert!(output.status.success(), "{output:?}");
        assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap(), paid(9750).1);
    }
    wallet.database.assert_has_exactly(&[transfer]);
}
