//! Starting on MySQL: the URL, the settings and the tables.

use std::sync::Arc;

use async_trait::async_trait;
use sqlx::Executor;
use sqlx::mysql::{MySql, MySqlConnectOptions};

use crate::sql::checks::UnsafeSetting;
use crate::sql::connections::Session;
use crate::sql::database::StartUp;
use crate::sql::open::{pool_options, server_pool, start};
use crate::sql::statement::Statement;
use crate::sql::url::{UrlOption, advice_for, parse_server_url};
use crate::{ConnectError, Store};

const UNSAFE_SETTINGS: [UnsafeSetting; 2] = [
    UnsafeSetting {
        name: "innodb_flush_log_at_trx_commit is not 1",
        query: "SELECT 1 FROM DUAL WHERE @@innodb_flush_log_at_trx_commit IN (0, 2)",
    },
    // With a binary log, recovery keeps only the transactions that it finds there. The exception is
    // MariaDB's level 3, at which InnoDB syncs each commit by itself.
    UnsafeSetting {
        name: "the binary log is on and sync_binlog is not 1",
        query: "SELECT 1 FROM DUAL WHERE @@log_bin AND @@sync_binlog <> 1 \
                AND @@innodb_flush_log_at_trx_commit <> 3",
    },
];

pub(crate) async fn open(url: &str) -> Result<Arc<dyn Store>, ConnectError> {
    let (server, options) = parse_server_url::<MySqlConnectOptions>(url, classify_option)?;
    // Vitess and PlanetScale refuse `PIPES_AS_CONCAT`, which sqlx sets by default. We do not need
    // it.
    let server = server.pipes_as_concat(false);
    // Shorten the lock timeout from its default of 50 seconds. Otherwise a few requests for one
    // locked row would leave enough statements waiting to look like a stall of the whole database.
    let pool = pool_options::<MySql>().after_connect(|connection, _| {
        let set = sqlx::raw_sql("SET SESSION innodb_lock_wait_timeout = 1");
        Box::pin(async move { connection.execute(set).await.map(drop) })
    });
    start(server_pool(pool, server).await?.into(), options).await
}

fn classify_option(name: &str, _value: &str) -> UrlOption {
    match name {
        "sslmode"
        | "ssl-mode"
        | "sslca"
        | "ssl-ca"
        | "sslcert"
        | "ssl-cert"
        | "sslkey"
        | "ssl-key"
        | "tls-sni-servername"
        | "charset"
        | "collation"
        | "statement-cache-capacity"
        | "socket"
        | "timezone"
        | "time-zone" => UrlOption::ForSqlx,
        "failover_fence" => UrlOption::FenceOn,
        "dangerously_disable_failover_fence" => UrlOption::FenceOff,
        _ => UrlOption::Refused(advice(&name.to_ascii_lowercase())),
    }
}

fn advice(lower_case_name: &str) -> &'static str {
    match lower_case_name {
        "ssl" | "tls" | "usessl" | "requiressl" | "sslmode" | "ssl_mode" | "sslaccept" => {
            "to ask for TLS, write ssl-mode=verify_identity"
        }
        "sslrootcert" | "ssl_ca" => "to name the certificate to trust, write ssl-ca=FILE",
        "schema" | "database" | "dbname" | "user" | "password" => {
            "write the account and the database as mysql://user:password@host/database"
        }
        name => advice_for(name).unwrap_or(
            "an option is unknown; MySQL takes ssl-mode, ssl-ca, ssl-cert, ssl-key, \
             tls-sni-servername, charset, collation, socket, timezone, statement-cache-capacity \
             and failover_fence",
        ),
    }
}

#[async_trait]
impl StartUp for Session<MySql> {
    async fn start_up(&mut self) -> Result<(), ConnectError> {
        let autocommit_is_off = Statement::new("SELECT 1 FROM DUAL WHERE @@autocommit = 0");
        if !self.run(autocommit_is_off).await?.rows.is_empty() {
            return Err(ConnectError::AutocommitOff);
        }
        if !self.has_every_table().await? {
            let creation = self.with_table_name(include_str!("../../../schema/mysql.sql"));
            self.run(Statement::new(creation)).await?;
        }
        self.warn_unless_durable(&UNSAFE_SETTINGS).await;
        Ok(())
    }
}
