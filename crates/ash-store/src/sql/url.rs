//! The options in a database server's URL.
//!
//! sqlx ignores unknown options, so a misspelt `sslmode` could silently allow plain text. Here an
//! unknown option is an error. An error never quotes the URL, since any part of it may be a
//! password.

use sqlx::ConnectOptions;

use super::options::Options;
use crate::ConnectError;

/// What one database makes of an option.
pub(super) enum UrlOption {
    ForSqlx,
    PgBouncer,
    FenceOn,
    FenceOff,
    /// The text says what to write instead.
    Refused(&'static str),
}

/// Advice that holds for every database, on the options of other drivers.
pub(super) fn advice_for(lower_case_name: &str) -> Option<&'static str> {
    Some(match lower_case_name {
        "table" | "table_name" => "a URL cannot name the table; `SqlStore::table` does",
        "connection_limit" | "connectionlimit" | "pool_max_conns" | "pool_size"
        | "pool_timeout" => {
            "a URL cannot set up the pool; make your own, and give it to `SqlStore::new`"
        }
        "timeout" | "connect_timeout" | "connecttimeout" | "socket_timeout" | "sockettimeout" => {
            "a URL cannot set a time limit; `SqlStore::timeout` does"
        }
        _ => return None,
    })
}

/// Parses a URL into sqlx's options and the store's own.
pub(super) fn parse_server_url<O: ConnectOptions>(
    url: &str,
    classify: fn(name: &str, value: &str) -> UrlOption,
) -> Result<(O, Options), ConnectError> {
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    if base.parse::<O>().is_err() || url.contains('#') {
        return Err(ConnectError::Url(
            "a host or port is malformed; percent-encode any / ? # or @ in a password",
        ));
    }

    let (mut options, mut for_sqlx) = (Options::default(), Vec::new());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        match classify(name, value) {
            UrlOption::ForSqlx => for_sqlx.push(pair),
            UrlOption::PgBouncer => options.pgbouncer = flag(value)?,
            // `false` leaves the fence at its default, so only the alarming name can turn it off.
            UrlOption::FenceOn | UrlOption::FenceOff if !flag(value)? => {}
            UrlOption::FenceOn => set_fence(&mut options, true)?,
            UrlOption::FenceOff => set_fence(&mut options, false)?,
            UrlOption::Refused(advice) => return Err(ConnectError::Url(advice)),
        }
    }
    let for_sqlx = format!("{base}?{}", for_sqlx.join("&")).parse().map_err(|_| {
        ConnectError::Url("the value of an option in the query, such as the SSL mode, is malformed")
    })?;
    Ok((for_sqlx, options))
}

fn flag(value: &str) -> Result<bool, ConnectError> {
    value.parse().map_err(|_| {
        ConnectError::Url(
            "pgbouncer, failover_fence and dangerously_disable_failover_fence must be true or false",
        )
    })
}

fn set_fence(options: &mut Options, is_on: bool) -> Result<(), ConnectError> {
    match options.failover_fence.replace(is_on) {
        Some(was_on) if was_on != is_on => {
            Err(ConnectError::Url("it turns the failover fence both on and off"))
        }
        _ => Ok(()),
    }
}
