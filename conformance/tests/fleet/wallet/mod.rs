//! The wallet example and its callers, as they are. Every fault comes from outside its processes.

mod callers;
mod commit_trap;
mod database;
mod exactly_once;
mod keys;
mod killed;
mod stalls;

use std::path::PathBuf;

use crate::rig::{Instance, built};

fn example(name: &str) -> PathBuf {
    built(name, "cargo build --workspace --all-features --examples")
}

fn start_wallet(database: &str, store: &str) -> Instance {
    Instance::of_program(example("wallet"), &["--database", database, "--store", store], &[])
}
