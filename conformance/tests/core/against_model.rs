//! The streaming canonicalizer against the plain one.

use ash_core::canonical;
use proptest::prelude::*;

use crate::model;
use crate::strategies::{STABLE, UNSTABLE, document, seeded, string, text_of};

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

/// Many keys that part after a shared start, some of them within an escape or a character.
fn wide_object() -> impl Strategy<Value = String> {
    const PARTINGS: &[&[&str]] = &[
        &["", "a", "b"],
        &[r"\u0000", r"\u000b", r"\u001f"],
        &[r"\\", r#"\""#, r"\n", r"\b", r"\u0001"],
        &["\u{E000}", "\u{FF5E}", "😀"],
        &["世", "丗"],
    ];
    let member = |parting| (prop::sample::select(parting), text_of(STABLE, 2));
    let members = prop::sample::select(PARTINGS)
        .prop_flat_map(move |parting| proptest::collection::vec(member(parting), 60..70));
    (text_of(STABLE, 4), members).prop_map(|(start, members)| {
        let write = |(at, (parting, rest))| format!(r#""{start}{parting}{rest}":{at}"#);
        format!("{{{}}}", members.into_iter().enumerate().map(write).collect::<Vec<_>>().join(","))
    })
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn keys_with_a_shared_start_agree(json in wide_object()) {
        prop_assert_eq!(canonical::json(&json).ok(), model::canonical(json.as_bytes()));
    }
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
    fn arrays_of_digits_and_punctuation_agree(inside in "([-+,./]|[0-9]{1,9}|,[1-9]\\.[0-9]{14,17}){0,6}") {
        let array = format!("[[{inside}],1.0]");
        prop_assert_eq!(canonical::json(&array).ok(), model::canonical(array.as_bytes()));
    }

    #[test]
    fn a_bulky_member_is_moved_into_place(keys in proptest::collection::vec("[a-d]", 1..6), bulky: prop::sample::Index) {
        let length = |at| if at == bulky.index(keys.len()) { 2000 } else { at };
        let members = keys.iter().enumerate().map(|(at, key)| format!(r#""{key}":"{}""#, "x".repeat(length(at))));
        let json = format!("[0,{{{}}}]", members.collect::<Vec<_>>().join(","));
        prop_assert_eq!(canonical::json(&json).ok(), model::canonical(json.as_bytes()));
    }

    #[test]
    fn numbers_agree(numbers in proptest::collection::vec(number(), 10)) {
        let array = format!("[{}]", numbers.join(","));
        prop_assert_eq!(canonical::json(&array).ok(), model::canonical(array.as_bytes()));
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
