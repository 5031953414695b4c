//! A test's own view of the wallet's database.

use std::collections::BTreeMap;

use sqlx::{Any, AnyPool, Transaction, query, query_as, query_scalar};
use tokio::runtime::Runtime;

use super::callers::Transfer;

/// What each account has at first, as the example's schema gives it to alice and bob.
pub const OPENING_BALANCE: i64 = 10_000;

pub struct Database {
    pool: AnyPool,
    /// The tests run their callers on it too.
    pub runtime: Runtime,
}

impl Database {
    /// A wallet must have made the tables.
    pub fn open(url: &str) -> Self {
        sqlx::any::install_default_drivers();
        let runtime = Runtime::new().unwrap();
        Self { pool: runtime.block_on(AnyPool::connect(url)).unwrap(), runtime }
    }

    pub fn add_account(&self, name: &str) {
        let insert = query("INSERT INTO accounts VALUES ($1, $2)").bind(name).bind(OPENING_BALANCE);
        self.runtime.block_on(insert.execute(&self.pool)).unwrap();
    }

    /// Makes every transfer of these accounts wait, until the transaction ends.
    pub fn lock_accounts(&self, names: &[&str]) -> Transaction<'static, Any> {
        self.runtime.block_on(async {
            let mut lock = self.pool.begin().await.unwrap();
            for name in names {
                let update = query("UPDATE accounts SET cents = cents WHERE name = $1").bind(*name);
                assert_eq!(update.execute(&mut *lock).await.unwrap().rows_affected(), 1);
            }
            lock
        })
    }

    pub fn count(&self, sql: &'static str) -> i64 {
        self.runtime.block_on(query_scalar(sql).fetch_one(&self.pool)).unwrap()
    }

    pub fn has_transfer(&self, key: &str) -> bool {
        let select = query("SELECT 1 FROM transfers WHERE key = $1").bind(key);
        self.runtime.block_on(select.fetch_optional(&self.pool)).unwrap().is_some()
    }

    /// Asserts that these transfers were made once each, that no other was, and that every
    /// account's balance agrees.
    #[track_caller]
    pub fn assert_has_exactly(&self, transfers: &[Transfer]) {
        let select = query_as("SELECT sender, key, recipient, cents FROM transfers");
        let rows = self.runtime.block_on(select.fetch_all(&self.pool)).unwrap();
        let mut surplus = BTreeMap::<Transfer, i32>::new();
        for (from, key, to, cents) in rows {
            *surplus.entry(Transfer { from, key, to, cents }).or_default() += 1;
        }
        transfers.iter().for_each(|it| *surplus.entry(it.clone()).or_default() -= 1);
        surplus.retain(|_, rows| *rows != 0);
        assert!(surplus.is_empty(), "too many or too few rows: {surplus:?}");

        let select = query_as::<_, (String, i64)>("SELECT name, cents FROM accounts");
        for (name, balance) in self.runtime.block_on(select.fetch_all(&self.pool)).unwrap() {
            let sent: i64 = transfers.iter().filter(|it| it.from == name).map(|it| it.cents).sum();
            let got: i64 = transfers.iter().filter(|it| it.to == name).map(|it| it.cents).sum();
            assert_eq!(balance, OPENING_BALANCE - sent + got, "{name}'s balance");
        }
    }
}
