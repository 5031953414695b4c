//! Settled calls from end to end: both real clients, processes of the reference server on both
//! adapters or of the wallet example, and real stores.
//!
//! For the figures at full size, set `ASH_FULL_SIZE=1` and pass `--ignored --nocapture
//! --test-threads=1`. Some bounds are then asserted that hold only on a quiet machine.

/// Makes a module with one test of this scenario for each kind of store.
macro_rules! on_each_store {
    ($scenario:ident, $needs:literal) => {
        mod $scenario {
            use ash_conformance::harness::Flavor;

            use crate::rig::Store;

            on_each_store!(@tests $scenario, $needs:
                on_redis Store::redis(),
                on_postgres Store::postgres(),
                on_mariadb Store::mysql(Flavor::MariaDb),
                on_mysql Store::mysql(Flavor::MySql),
                on_sqlite Store::sqlite()
            );
        }
    };
    (@tests $scenario:ident, $needs:literal: $($name:ident $store:expr),*) => {$(
        #[test]
        #[ignore = $needs]
        #[allow(clippy::unnecessary_mut_passed, reason = "only some scenarios restart the store")]
        fn $name() {
            super::$scenario(&mut $store);
        }
    )*};
}

mod bound_headers;
mod crashes;
mod deploys;
mod hang_ups;
mod lossy_network;
#[path = "../nginx/config.rs"]
mod nginx;
mod outages;
mod proxy;
mod rig;
mod shutdown;
mod wallet;

fn is_full_size() -> bool {
    std::env::var_os("ASH_FULL_SIZE").is_some()
}
