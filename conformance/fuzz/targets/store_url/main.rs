//! A store's URL is refused if it has an unknown option, and only the option with the alarming name
//! turns the failover fence off.
//!
//! This must never call `ash_store::connect`, which would open whatever address or file the fuzzer
//! makes up. It includes the parsers' files instead, and none of the code that connects.

#![no_main]

mod redis;
mod sql;

// What the included files import from their crate.
use ash_store::{ConnectError, DEFAULT_TIMEOUT};

libfuzzer_sys::fuzz_target!(|url: &str| {
    let turns_fence_off = match url.split([':', '+']).next() {
        Some("redis" | "rediss") => redis::turns_fence_off,
        Some("postgres" | "postgresql") => sql::turns_fence_off::<sqlx::postgres::PgConnectOptions>,
        Some("mysql" | "mariadb") => sql::turns_fence_off::<sqlx::mysql::MySqlConnectOptions>,
        _ => return,
    };
    let Ok(is_off) = turns_fence_off(url) else { return };

    let options = url.split_once('?').map_or("", |(_, query)| query);
    let asks = options.split('&').any(|pair| pair == "dangerously_disable_failover_fence=true");
    assert_eq!(is_off, asks);

    let separator = if url.contains('?') { '&' } else { '?' };
    assert!(turns_fence_off(&format!("{url}{separator}unknown=1")).is_err());
});
