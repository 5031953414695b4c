//! The streaming canonicalizer against the plain one.

use ash_core::canonical;
use proptest::prelude::*;

use crate::model;
use crate::strategies::{STABLE, UNSTABLE, document, seeded, string};

fn number() -> impl Strategy<Value = String> {
    prop_oneof![
        "-?(0|[1-9][0-9]{0,21})(\\.[0-9]{1,20})?([eE][+-]?[0-9]{1,2})?",
        "-?[0-9]\\.0{0,8}[0-9]{0,12}0{1,3}",
        "-?[1-9][0-9]{0,3}\\.[0-9]{11,17}",
        proptest::num::f64::ANY.prop_map(|double| format!("{double:e}")),
    ]
}

fn any_document() -> impl Strategy<Value = String> {
    document(prop_oneof![string(STABLE), string(UNSTABLE)], number())
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn documents_agree_and_settle(json in any_document()) {
        let once = canonical::json(&json).ok();
        prop_assert_eq!(&once, &model::canonical(json.as_bytes()));
        prop_assert_eq!(once.as_ref().map(|once| canonical::json(once).unwrap()), once);
    }

    #[test]
    fn numbers_agree(numbers in proptest::collection::vec(number(), 10)) {
        for number in numbers {
            prop_assert_eq!(canonical::json(&number).ok(), model::canonical(number.as_bytes()), "{}", number);
        }
    }

    #[test]
    fn damaged_documents_agree(json in any_document(), at: prop::sample::Index, damage in r#"[\[\]{}",:0.e\\ -]?"#, cut in 0..2usize) {
        let mut json = json.into_bytes();
        let at = at.index(json.len());
        json.splice(at..at + cut, damage.bytes());
        let result = canonical::json(&json);
        // This is how serde_json starts a message that quotes the input.
        prop_assert!(!result.as_ref().is_err_and(|error| error.message().contains("invalid type")));
        prop_assert_eq!(result.ok(), model::canonical(&json));
    }
}
