//! Accounts with few rights, servers that refuse a statement, and TLS.

use ash_conformance::harness::{Certificates, Flavor, MySql, Postgres};

use super::{Database, contract, log_of, outcome, record, whole_call};
use crate::{block_on, sqlite};

const TABLES: [&str; 3] = ["ash_contexts_schema", "ash_contexts", "ash_contexts_counters"];

#[track_caller]
fn assert_refused(url: &str, causes: &[&str]) {
    let error = block_on(ash_store::connect(url)).unwrap_err().to_string();
    assert!(causes.iter().all(|cause| error.contains(cause)), "no {causes:?} in: {error}");
}

/// Grants the rights one table at a time. Until the last, start-up names the table that lacks them.
fn grant_one_by_one(url: &str, grant: impl Fn(&str)) {
    for table in TABLES {
        assert_refused(url, &["denied", table]);
        let writes = if table.ends_with("schema") { "" } else { ", INSERT, UPDATE, DELETE" };
        grant(&format!("GRANT SELECT{writes} ON {table}"));
    }
    block_on(async { contract(ash_store::connect(url).await.unwrap()).await });
}

/// Takes one right away at a time. Start-up names the first statement that needs it.
fn revoke_one_by_one(url: &str, account: &str, run: impl Fn(&str)) {
    for (right, purpose) in [
        ("DELETE ON ash_contexts", "removes expired contexts"),
        ("DELETE ON ash_contexts_counters", "removes expired counters"),
        ("INSERT ON ash_contexts", "issues a context"),
        ("UPDATE ON ash_contexts", "spends a context"),
        ("INSERT ON ash_contexts_counters", "counts for the rate limit"),
    ] {
        run(&format!("REVOKE {right} FROM {account}"));
        assert_refused(url, &[&format!("refuses the statement that {purpose}"), "denied"]);
        run(&format!("GRANT {right} TO {account}"));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_postgres_role_needs_only_rights_to_rows() {
    let server = Postgres::start();
    server.sql("CREATE ROLE shop LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC");
    let url = server.url().replace("ash@", "shop@");
    assert_refused(&url, &["permission denied for schema public"]);
    server.sql(include_str!("../../../../crates/ash-store/schema/postgres.sql"));
    grant_one_by_one(&url, |grant| drop(server.sql(&format!("{grant} TO shop"))));
    revoke_one_by_one(&url, "shop", |sql| drop(server.sql(sql)));

    // A table that is withheld for a while is not taken for a timeline that is.
    let log = log_of(async {
        let store = ash_store::connect(&url).await.unwrap();
        server.sql("REVOKE SELECT ON ash_contexts_counters FROM shop");
        assert!(outcome(&store.insert(record()).await).contains("permission denied"));
        server.sql("GRANT SELECT ON ash_contexts_counters TO shop");
    });
    assert!(!log.contains("the failover fence is off"), "{log}");

    // The service hides the timeline from a running store, and then from one that starts.
    let log = log_of(async {
        let running = ash_store::connect(&url).await.unwrap();
        server.sql("REVOKE EXECUTE ON FUNCTION pg_current_wal_lsn() FROM PUBLIC");
        for store in [running, ash_store::connect(&url).await.unwrap()] {
            whole_call(&store).await.unwrap();
            whole_call(&store).await.unwrap();
        }
    });
    assert_eq!(log.matches("the failover fence is off").count(), 2, "once for each store: {log}");
    assert!(!log.contains("ERROR"), "{log}");

    // Whoever has asked for the fence gets an error, with a cure that works.
    let asking = format!("{url}?failover_fence=true");
    let start = || log_of(async { drop(ash_store::connect(&asking).await.unwrap()) });
    let log = start();
    let error = log.lines().find(|line| line.contains("ERROR")).expect("an error");
    server.sql(&format!("{} shop", error.split('`').nth(1).expect("a statement")));
    assert!(!start().contains("the failover fence is off"));
}

on_mysql_and_mariadb!(a_mysql_account_needs_only_rights_to_rows);
fn a_mysql_account_needs_only_rights_to_rows(flavor: Flavor) {
    let server = MySql::start(flavor);
    // On MariaDB, everyone has all rights in the database `test`.
    let schema = include_str!("../../../../crates/ash-store/schema/mysql.sql");
    server.sql(&format!(
        "CREATE DATABASE shop; USE shop; CREATE TABLE orders (id INT); \
         CREATE USER shop@localhost IDENTIFIED BY 'p@ss'; \
         GRANT SELECT ON orders TO shop@localhost;\n{schema}"
    ));
    let url =
        server.url().replace("root@", "shop:p%40ss@").replace("/test", "/shop?failover_fence=true");
    grant_one_by_one(&url, |grant| {
        drop(server.sql(&format!("USE shop; {grant} TO shop@localhost")))
    });
    revoke_one_by_one(&url, "shop@localhost", |sql| drop(server.sql(&format!("USE shop; {sql}"))));

    // This is the error with which TiDB refuses the lock in a page's statement.
    let refuse_pages = "CREATE TRIGGER no_pages BEFORE INSERT ON ash_contexts FOR EACH ROW \
        IF NEW.context_id LIKE 'page:%' THEN \
            SIGNAL SQLSTATE '42000' SET MYSQL_ERRNO = 1235, MESSAGE_TEXT = 'not supported'; \
        END IF";
    server.sql(&format!("USE shop;\nDELIMITER //\n{refuse_pages}//"));
    assert_refused(&url, &["refuses the statement that spends a page", "1235"]);
}

#[test]
fn start_up_names_a_statement_that_sqlite_refuses_and_else_leaves_no_row() {
    let (_folder, url) = sqlite();
    block_on(async {
        let database = Database::open(&url).await;
        database.instance().await;
        for table in ["ash_contexts", "ash_contexts_counters"] {
            assert_eq!(database.number(&format!("SELECT count(*) FROM {table}")).await, 0);
        }
        let refuse_answers = "CREATE TRIGGER no_answers BEFORE INSERT ON ash_contexts \
            WHEN NEW.context_id LIKE 'answer:%' BEGIN SELECT RAISE(ABORT, 'not here'); END";
        database.run(refuse_answers).await;
    });
    assert_refused(&url, &["refuses the statement that keeps an answer", "not here"]);
}

/// `url` ends where the path of the certificate to trust belongs.
fn check_tls(url: &str, certificates: &Certificates) {
    let trusting = format!("{url}{}", certificates.right.display());
    block_on(async { whole_call(&ash_store::connect(&trusting).await.unwrap()).await.unwrap() });
    assert_refused(
        &format!("{url}{}", certificates.wrong.display()),
        &["invalid peer certificate"],
    );
    assert_refused(&trusting.replace("127.0.0.1", "localhost"), &["not valid for name"]);
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn postgres_over_tls_must_have_the_trusted_certificate() {
    let (server, certificates) = Postgres::start_with_tls();
    assert_refused(&format!("{}?sslmode=disable", server.url()), &["no encryption"]);
    check_tls(&format!("{}?sslmode=verify-full&sslrootcert=", server.url()), &certificates);
}

on_mysql_and_mariadb!(
    mysql_over_tls_must_have_the_trusted_certificate,
    "needs .ci/mysql and openssl",
    "needs MariaDB and openssl"
);
fn mysql_over_tls_must_have_the_trusted_certificate(flavor: Flavor) {
    let (server, certificates) = MySql::start_with_tls(flavor);
    assert_refused(&format!("{}?ssl-mode=disabled", server.url()), &["error returned"]);
    check_tls(&format!("{}?ssl-mode=verify_identity&ssl-ca=", server.url()), &certificates);
}
