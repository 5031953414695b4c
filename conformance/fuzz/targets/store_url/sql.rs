//! The parser of PostgreSQL and MySQL URLs.

#![allow(dead_code, reason = "the store uses more of the included files")]

#[path = "../../../../crates/ash-store/src/sql/options.rs"]
mod options;
#[path = "../../../../crates/ash-store/src/sql/url.rs"]
mod url;

use url::UrlOption;

/// Each database's own list is in a file that connects. This one passes more on to sqlx.
fn classify_option(name: &str, _value: &str) -> UrlOption {
    match name {
        "pgbouncer" => UrlOption::PgBouncer,
        "failover_fence" => UrlOption::FenceOn,
        "dangerously_disable_failover_fence" => UrlOption::FenceOff,
        "unknown" => UrlOption::Refused("unknown"),
        _ => UrlOption::ForSqlx,
    }
}

pub fn turns_fence_off<O: sqlx::ConnectOptions>(url: &str) -> Result<bool, crate::ConnectError> {
    let (_, options) = url::parse_server_url::<O>(url, classify_option)?;
    Ok(options.failover_fence == Some(false))
}
