//! Canonical JSON agrees with the tree-based model, and a second pass changes nothing.

#![no_main]

#[path = "../../tests/core/model.rs"]
mod model;

use ash_core::canonical;

libfuzzer_sys::fuzz_target!(|json: &[u8]| {
    let result = canonical::json(json);
    assert_eq!(result.as_ref().ok(), model::canonical(json).as_ref());
    match result {
        Ok(once) => assert_eq!(canonical::json(&once).unwrap(), once),
        // This is how serde_json starts a message that quotes the input.
        Err(error) => assert!(!error.message().contains("invalid type")),
    }
});
