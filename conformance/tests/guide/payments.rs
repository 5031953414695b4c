//! `docs/payments.md` shows the code of the wallet example, which the fleet's tests run.

use std::fs;

use ash_conformance::harness::repository;

use crate::page::blocks_of;

const PAGE: &str = include_str!("../../../docs/payments.md");

fn unindented(code: &str) -> String {
    code.lines().map(|line| format!("{}\n", line.trim_start())).collect()
}

#[test]
fn its_code_is_the_examples() {
    for (language, files) in [
        ("sql", &["wallet/schema.sql"][..]),
        ("rust", &["wallet/transfers.rs", "wallet_caller/transfer.rs"]),
        ("js", &["wallet_caller/transfer.js"]),
    ] {
        let blocks = Vec::from_iter(blocks_of(PAGE, language));
        assert_eq!(blocks.len(), files.len(), "the page's {language} blocks");
        for (block, file) in blocks.into_iter().zip(files) {
            let code = fs::read_to_string(repository().join("crates/ash-axum/examples").join(file));
            let is_there = unindented(&code.unwrap()).contains(&unindented(block));
            assert!(is_there, "{file} lacks:\n{block}");
        }
    }
}
