//! The options in a URL. None is ever ignored.

use ash_conformance::harness::Postgres;
use ash_store::ConnectError;

use super::whole_call;
use crate::block_on;

/// Nothing listens on port 0, so a URL that passes fails later, as `Unavailable`.
fn connect(scheme: &str, query: &str) -> ConnectError {
    block_on(ash_store::connect(&format!("{scheme}://127.0.0.1:0/db?{query}"))).unwrap_err()
}

#[test]
fn an_option_that_would_do_nothing_is_refused_with_the_right_spelling() {
    for (scheme, query, advice) in [
        ("postgres", "schema=hunter2", "options[search_path]=NAME"),
        ("postgres", "sslmode=require&currentSchema=hunter2", "options[search_path]=NAME"),
        ("postgres", "ssl=true", "sslmode=verify-full"),
        ("postgres", "sslMode=require", "sslmode=verify-full"),
        ("postgres", "channel_binding=require", "leave it out"),
        ("postgres", "connect_timeout=5", "SqlStore::timeout"),
        ("postgres", "connection_limit=5", "SqlStore::new"),
        ("postgres", "table=hunter2", "SqlStore::table"),
        ("postgres", "options[search_path=hunter2", "unknown"),
        ("postgres", "hunter2", "unknown"),
        ("postgres", "password=a#hunter2&sslmode=verify-full", "percent-encode"),
        ("postgres", "pgbouncer=yes", "pgbouncer"),
        ("postgres", "dangerously_disable_failover_fence", "true or false"),
        ("postgres", "failover_fence=false", "dangerously_disable_failover_fence=true"),
        ("mysql", "useSSL=true", "ssl-mode=verify_identity"),
        ("mysql", "sslrootcert=hunter2", "ssl-ca=FILE"),
        ("mysql", "password=hunter2", "user:password@host"),
        ("mariadb", "pgbouncer=true", "unknown"),
        ("mysql", "failover-fence=true", "failover_fence"),
        ("mysql", "failover_fence=1", "true or false"),
        ("mysql", "failover_fence=true&dangerously_disable_failover_fence=true", "both on and off"),
        ("memory", "capacity=5", "MemoryStore"),
    ] {
        let error = connect(scheme, query);
        assert!(
            matches!(error, ConnectError::Url(why) if why.contains(advice)),
            "{query}: {error}"
        );
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error}");
    }
}

#[test]
fn the_options_that_sqlx_knows_pass() {
    for (scheme, query) in [
        ("postgres", ""),
        ("postgres", "sslmode=disable&application_name=a&statement-cache-capacity=1&user=a&"),
        ("postgres", "options=-c%20a%3Db&options[a]=b&options%5Ba%5D=b&failover_fence=true"),
        ("mysql", "ssl-mode=disabled&charset=utf8mb4&timezone=%2B00:00&failover_fence=false"),
    ] {
        let error = connect(scheme, query);
        assert!(matches!(error, ConnectError::Unavailable(_)), "{query}: {error}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_advised_spelling_chooses_the_schema() {
    let server = Postgres::start();
    server.sql("CREATE SCHEMA app");
    block_on(async {
        let store = ash_store::connect(&(server.url() + "?options[search_path]=app")).await;
        whole_call(&store.unwrap()).await.unwrap();
    });
    assert_eq!(server.sql("SELECT DISTINCT schemaname FROM pg_stat_user_tables"), "app");
}

/// Vitess refuses a connection that sets this mode.
#[test]
#[ignore = "needs MariaDB"]
fn a_mysql_url_does_not_set_pipes_as_concat() {
    use ash_conformance::harness::{Flavor, MySql};

    let server = MySql::start(Flavor::MariaDb);
    server.sql("SET GLOBAL log_output = 'TABLE', GLOBAL general_log = ON");
    crate::block_on(ash_store::connect(&server.url())).unwrap();
    let settings = server.sql("SELECT argument FROM mysql.general_log WHERE argument LIKE 'SET %'");
    assert!(settings.contains("NAMES") && !settings.contains("PIPES_AS_CONCAT"), "{settings}");
}
