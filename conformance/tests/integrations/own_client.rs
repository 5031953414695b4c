//! The Python client that the manual shows to those who write their own.

use std::process::Command;

use ash_conformance::harness::{ReferenceServer, repository};

use crate::on_both_adapters;

#[test]
fn the_manual_shows_the_client_under_test() {
    let page = include_str!("../../../docs/write-a-client.md");
    let client = include_str!("../../python/book_client.py");
    assert!(page.contains(&format!("```python\n{client}```")));
}

#[test]
#[ignore = "needs python3"]
fn the_manuals_client_signs_with_a_book() {
    let without_books = ReferenceServer::start(env!("CARGO_BIN_EXE_reference-server"), &[], &[]);
    on_both_adapters(&["--books"], |api| {
        let status = Command::new("python3")
            .arg("-B")
            .arg(repository().join("conformance/python/test_book_client.py"))
            .args([api.0.to_string(), without_books.api.0.to_string()])
            .status();
        assert!(status.unwrap().success());
    });
}
