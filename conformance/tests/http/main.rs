//! One suite for both adapters, over real sockets.

/// Makes a test for each adapter out of each function that is generic over [`apps::Framework`].
macro_rules! on_both_adapters {
    ($($test:ident),* $(,)?) => {
        mod on_axum {
            $(#[test] fn $test() { super::$test::<ash_axum::Ash>() })*
        }
        mod on_actix {
            $(#[test] fn $test() { super::$test::<ash_actix::Ash>() })*
        }
    };
}

mod answers;
mod applications;
mod apps;
mod bodies;
mod books;
mod bound_headers;
mod budget;
mod callers;
mod chains;
mod changed_on_the_way;
mod client;
mod exact_json;
mod framework_setups;
mod frameworks;
mod gateways;
mod issuing;
mod mistyped_rules;
mod modes;
mod observability;
mod options;
mod reference_server;
mod responses;
mod scopes;
mod seen;
mod spellings;
mod store_trouble;
mod tampering;
mod uploads;
mod v1;
mod verification;
