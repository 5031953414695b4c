//! What is particular to Redis.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use ash_conformance::harness::{Redis, ReferenceServer, free_port};
use ash_core::{Context, ContextId, Timestamp};
use ash_store::{ConnectError, RedisStore, Store, StoreError, deadpool_redis};
use serde_json::{Value, json};

use crate::{block_on, echo, server};

#[test]
#[ignore = "needs redis-server"]
fn each_operation_is_one_round_trip() {
    let redis = Redis::start("");
    let binary = env!("CARGO_BIN_EXE_reference-server");
    let server = ReferenceServer::start(
        binary,
        &["--store", &redis.url()],
        &[("ASH_RATE_LIMIT_MAX", "1000")],
    );
    server.api.sign_and_send(echo()).ok();
    redis.command::<()>(&["CONFIG", "RESETSTAT"]);
    (0..100).for_each(|_| drop(server.api.sign_and_send(echo()).ok()));

    let stats = redis.command::<String>(&["INFO", "commandstats"]);
    let mut calls: Vec<_> =
        stats.lines().filter_map(|line| line.strip_prefix("cmdstat_")?.split(',').next()).collect();
    calls.retain(|line| !line.starts_with("config") && !line.starts_with("client"));
    calls.sort_unstable();
    // Count, insert, get and spend are one EVALSHA each. The rest is what the scripts call.
    let expected = "evalsha:calls=400 get:calls=200 hget:calls=100 hincrby:calls=100 info:calls=200 set:calls=200";
    assert_eq!(calls.join(" "), expected);
}

#[test]
#[ignore = "needs redis-server"]
fn records_are_shared_with_the_node_sdk() {
    let redis = Redis::start("");
    let server = server("axum", &redis.url());
    let key = |context: &Context| format!("ash:ctx:{}", context.id());
    let read = |context: &Context| {
        serde_json::from_str::<Value>(&redis.command::<String>(&["GET", &key(context)])).unwrap()
    };
    let now = Timestamp::now().as_secs();

    let ours = server.api.context(&echo());
    let record = read(&ours);
    let fields =
        ["id", "nonce", "binding", "used", "clientSecret"].map(|name| record[name].clone());
    assert_eq!(
        json!(fields),
        json!([ours.id().as_str(), ours.nonce().expose(), "POST|/api/echo|", false, null])
    );
    let [created, expires] = ["createdAt", "expiresAt"].map(|name| record[name].as_u64().unwrap());
    assert!(created.abs_diff(now) < 30 && expires == created + 300);

    // A script that marks the record as used and writes it back, as a Node server's does.
    let consume = "local r = cjson.decode(redis.call('GET', KEYS[1])); r.used = true; \
                   redis.call('SET', KEYS[1], cjson.encode(r), 'KEEPTTL')";
    redis.command::<()>(&["EVAL", consume, "1", &key(&ours)]);
    server.api.send(&echo().signed(&ours)).refused(452, "used");

    for (expires_at, status) in [(now + 300, 200), (now - 1, 451)] {
        let theirs = Context::generate(ours.binding().clone()).unwrap();
        let record = json!({
            "id": theirs.id().as_str(), "nonce": theirs.nonce().expose(), "binding": "POST|/api/echo|",
            "clientSecret": "unused", "used": false, "createdAt": now, "expiresAt": expires_at,
        });
        redis.command::<()>(&["SET", &key(&theirs), &record.to_string(), "EX", "300"]);
        assert_eq!(server.api.send(&echo().signed(&theirs)).status, status);
        assert_eq!(read(&theirs)["used"], status == 200);
        assert!(redis.command::<i64>(&["TTL", &key(&theirs)]) > 200);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_spend_whose_answer_is_lost_is_not_taken_for_a_replay() {
    let redis = Redis::start("");
    let (proxy, drop_next_ok) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicBool::new(false)));
    let (url, port, armed) =
        (format!("redis://{}", proxy.local_addr().unwrap()), redis.port, Arc::clone(&drop_next_ok));
    std::thread::spawn(move || {
        for mut client in proxy.incoming().flatten() {
            let mut upstream = TcpStream::connect(("127.0.0.1", port)).unwrap();
            let (mut from, mut to) = (client.try_clone().unwrap(), upstream.try_clone().unwrap());
            std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = upstream.read(&mut buffer) {
                let is_lost = &buffer[..length] == b"$2\r\nok\r\n" && armed.swap(false, SeqCst);
                if is_lost || client.write_all(&buffer[..length]).is_err() {
                    break;
                }
            }
            let _ = client.shutdown(std::net::Shutdown::Both);
        }
    });

    let server = server("axum", &url);
    drop_next_ok.store(true, SeqCst);
    let signed = server.api.sign(echo());
    assert!(!drop_next_ok.swap(true, SeqCst), "the insert's answer was lost");
    server.api.send(&signed).ok();
    assert!(!drop_next_ok.load(SeqCst), "the spend's answer was lost");
    server.api.send(&signed).refused(452, "used");
}

#[test]
#[ignore = "needs redis-server"]
fn a_chain_does_not_cross_a_restart() {
    let mut redis = Redis::start("");
    let server = server("axum", &redis.url());
    let first = server.api.sign(echo());
    server.api.send(&first).ok();
    let continuation = || {
        let asked = json!({ "binding": "POST /api/echo", "previousContextId": first.get("x-ash-context-id") });
        let context = server.api.send(&echo().context_request().body(asked.to_string())).context();
        server.api.send(&echo().signed(&context.after(first.proof().chain_hash())))
    };
    redis.command::<()>(&["SAVE"]);
    continuation().ok();
    redis.crash_and_restart();
    continuation().refused(474, "start the chain again");
}

#[test]
#[ignore = "needs redis-server"]
fn connecting_names_what_is_wrong_and_no_password() {
    let redis = Redis::start("user limited on >hunter2/@ ~* +@all -@dangerous");
    let url = |credentials| format!("redis://{credentials}@127.0.0.1:{}/1", redis.port);
    block_on(async {
        let denied = ash_store::connect(&url("limited:hunter2%2F%40")).await.unwrap_err();
        assert!(matches!(denied, ConnectError::InfoDenied));
        assert!(denied.to_string().contains("dangerously_disable_failover_fence"));
        let store = ash_store::connect(
            &(url("limited:hunter2%2F%40") + "?dangerously_disable_failover_fence=true"),
        )
        .await;
        assert!(!format!("{:?}", store.as_ref().unwrap()).contains("hunter2"));
        ash_conformance::store_contract::run(store.unwrap()).await;

        let wrong = ash_store::connect(&url("limited:hunter2")).await.unwrap_err();
        let printed = format!("{wrong} {wrong:?}");
        assert!(printed.contains("password") && !printed.contains("hunter2"), "{printed}");
    });
}

#[test]
#[ignore = "needs redis-server"]
fn it_takes_the_applications_pool_and_keeps_a_damaged_record_to_itself() {
    let redis = Redis::start("");
    let id: ContextId = "damaged".parse().unwrap();
    redis.command::<()>(&["SET", "shop:damaged", r#"{"used":"a secret"}"#]);
    block_on(async {
        let pool = deadpool_redis::Config::from_url(redis.url()).create_pool(None).unwrap();
        let store = RedisStore::builder(pool).key_prefix("shop:").connect().await.unwrap();
        let error = store.get(&id).await.unwrap_err();
        assert!(
            matches!(error, StoreError::Backend(_)) && !format!("{error:?}").contains("secret")
        );
    });
}

#[test]
#[ignore = "needs redis-server and openssl"]
fn it_connects_over_tls_to_a_trusted_server_only() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let [key, certificate] =
        ["key.pem", "cert.pem"].map(|name| folder.path().join(name).display().to_string());
    let request = "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=ash \
                   -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    let made = Command::new("openssl")
        .args(request.split(' '))
        .args(["-keyout", &key, "-out", &certificate])
        .output();
    assert!(made.unwrap().status.success());
    let _redis = Redis::start(&format!(
        "tls-port {port}\ntls-cert-file {certificate}\ntls-key-file {key}\ntls-auth-clients no"
    ));

    let (binary, url) =
        (env!("CARGO_BIN_EXE_reference-server"), format!("rediss://127.0.0.1:{port}"));
    let server =
        ReferenceServer::start(binary, &["--store", &url], &[("SSL_CERT_FILE", &certificate)]);
    server.api.sign_and_send(echo()).ok();

    let untrusting =
        Command::new(binary).args(["--store", &url, "--listen", "none"]).output().unwrap();
    assert!(String::from_utf8_lossy(&untrusting.stderr).contains("certificate"));
}
