//! Seeded generators of awkward input.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(8785), failure_persistence: None, ..Config::default() }
}

/// Up to `most` of these pieces, joined.
pub fn text_of(
    pieces: &'static [&'static str],
    most: usize,
) -> impl Strategy<Value = String> + Clone {
    vec(select(pieces), 0..=most).prop_map(|pieces| pieces.concat())
}

/// Pieces of a JSON string that neither combine nor change under NFC.
pub const STABLE: &[&str] = &[
    "a",
    "b",
    "A",
    "1",
    " ",
    "!",
    "]",
    "}",
    ",",
    ":",
    "abcdefg",
    "01234567",
    "é",
    "世",
    "\u{FF5E}",
    "😀",
    "\u{E000}",
    r#"\""#,
    r"\\",
    r"\/",
    r"\n",
    r"\t",
    r"\u0000",
    r"\u001f",
    r"\u0061",
    r"\ud83d\ude00",
];

/// Pieces that do, among some that do not.
pub const UNSTABLE: &[&str] = &[
    "e", "é", "a", "abcdefgh", "\u{301}", r"\u0301", "\u{323}", "\u{212B}", "か", "\u{3099}",
    "\u{1100}", "\u{1161}", "가", "\u{11A8}", "и", "\u{306}", r"\n", "\u{FB2C}",
];

pub fn string(pieces: &'static [&'static str]) -> impl Strategy<Value = String> + Clone {
    text_of(pieces, 4).prop_map(|text| format!("\"{text}\""))
}

/// A document with these keys and numbers, and white space here and there.
pub fn document(
    key: impl Strategy<Value = String> + Clone + 'static,
    number: impl Strategy<Value = String> + 'static,
) -> impl Strategy<Value = String> {
    let keyword = select(&["true", "false", "null"][..]).prop_map(String::from);
    let space = || select(&["", "", "", " ", "\n        ", "\t\r\n"][..]);
    prop_oneof![keyword, number, string(STABLE), string(UNSTABLE)].prop_recursive(
        4,
        48,
        8,
        move |value| {
            let value = (space(), value, space())
                .prop_map(|(before, value, after)| format!("{before}{value}{after}"));
            let member = (space(), key.clone(), space(), value.clone())
                .prop_map(|(before, key, after, value)| format!("{before}{key}{after}:{value}"));
            prop_oneof![
                vec(value, 0..6).prop_map(|items| format!("[{}]", items.join(","))),
                vec(member, 0..8).prop_map(|members| format!("{{{}}}", members.join(","))),
            ]
        },
    )
}
