//! Starting on PostgreSQL: the URL, the tables and the settings.

use std::sync::Arc;

use async_trait::async_trait;
use sqlx::postgres::{PgConnectOptions, Postgres};

use crate::sql::checks::UnsafeSetting;
use crate::sql::connections::Session;
use crate::sql::database::StartUp;
use crate::sql::open::{pool_options, server_pool, start};
use crate::sql::statement::Statement;
use crate::sql::url::{UrlOption, advice_for, parse_server_url};
use crate::{ConnectError, Store};

const UNSAFE_SETTINGS: [UnsafeSetting; 2] = [
    // Neon commits to a quorum of its safekeepers, and so runs the server itself without `fsync`.
    UnsafeSetting {
        name: "fsync is off",
        query: "SELECT 1 WHERE current_setting('fsync') = 'off' \
                AND coalesce(current_setting('neon.timeline_id', true), '') = ''",
    },
    UnsafeSetting {
        name: "synchronous_commit is off",
        query: "SELECT 1 WHERE current_setting('synchronous_commit') = 'off'",
    },
];

pub(crate) async fn open(url: &str) -> Result<Arc<dyn Store>, ConnectError> {
    let (mut server, options) = parse_server_url::<PgConnectOptions>(url, classify_option)?;
    if options.pgbouncer {
        // PgBouncer refuses a client that sends this setting. The store has no floats.
        server = server.extra_float_digits(None);
    }
    start(server_pool(pool_options::<Postgres>(), server).await?.into(), options).await
}

fn classify_option(name: &str, value: &str) -> UrlOption {
    match name {
        "sslmode"
        | "ssl-mode"
        | "sslrootcert"
        | "ssl-root-cert"
        | "ssl-ca"
        | "sslcert"
        | "ssl-cert"
        | "sslkey"
        | "ssl-key"
        | "statement-cache-capacity"
        | "host"
        | "hostaddr"
        | "port"
        | "dbname"
        | "user"
        | "password"
        | "application_name"
        | "options" => UrlOption::ForSqlx,
        _ if is_server_setting(name) => UrlOption::ForSqlx,
        "pgbouncer" => UrlOption::PgBouncer,
        "failover_fence" if value == "false" => UrlOption::Refused(
            "on PostgreSQL only dangerously_disable_failover_fence=true turns the fence off",
        ),
        "failover_fence" => UrlOption::FenceOn,
        "dangerously_disable_failover_fence" => UrlOption::FenceOff,
        _ => UrlOption::Refused(advice(&name.to_ascii_lowercase())),
    }
}

/// `options[name]`, whose brackets may be percent-encoded.
fn is_server_setting(name: &str) -> bool {
    let Some(rest) = name.strip_prefix("options") else { return false };
    ["[", "%5B", "%5b"].iter().any(|bracket| rest.starts_with(bracket))
        && ["]", "%5D", "%5d"].iter().any(|bracket| rest.ends_with(bracket))
}

fn advice(lower_case_name: &str) -> &'static str {
    match lower_case_name {
        "schema" | "currentschema" | "search_path" | "searchpath" => {
            "to choose the schema of the tables, write options[search_path]=NAME"
        }
        "ssl" | "tls" | "sslmode" | "ssl_mode" | "sslaccept" => {
            "to ask for TLS, write sslmode=verify-full"
        }
        "channel_binding" => {
            "sqlx has no channel_binding; leave it out, and check the server with sslmode=verify-full"
        }
        name => advice_for(name).unwrap_or(
            "an option is unknown; PostgreSQL takes sslmode, sslrootcert, sslcert, sslkey, host, \
             hostaddr, port, dbname, user, password, application_name, options, options[SETTING], \
             statement-cache-capacity, pgbouncer and dangerously_disable_failover_fence",
        ),
    }
}

#[async_trait]
impl StartUp for Session<Postgres> {
    async fn start_up(&mut self) -> Result<(), ConnectError> {
        if !self.has_every_table().await? {
            // Take an advisory lock, because `IF NOT EXISTS` alone fails if two instances start at
            // once.
            let creation = Statement::transaction(&[
                "BEGIN ISOLATION LEVEL READ COMMITTED",
                "SET LOCAL lock_timeout = 0",
                &self.with_table_name("SELECT pg_advisory_xact_lock(hashtext('ash_contexts'))"),
                &self.with_table_name(include_str!("../../../schema/postgres.sql")),
                "COMMIT",
            ]);
            self.run(creation).await?;
        }
        self.warn_unless_durable(&UNSAFE_SETTINGS).await;
        Ok(())
    }
}
