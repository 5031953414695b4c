//! A selection is canonical, and holds for each field what the body does.
//!
//! The input is a body, then a field on each line.

#![no_main]

use ash_core::{Scope, canonical};
use serde_json::Value;
use unicode_normalization::UnicodeNormalization;

fn look_up<'a>(json: &'a Value, field: &str) -> Option<&'a Value> {
    field.split(['.', '[']).try_fold(json, |value, step| match (step.strip_suffix(']'), value) {
        (Some(index), _) => value.get(index.parse::<usize>().ok()?),
        (None, Value::Array(items)) if !step.starts_with('+') => {
            items.get(step.parse::<usize>().ok()?)
        }
        (None, _) => value.get(step.nfc().collect::<String>()),
    })
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (body, fields) = text.split_once('\n').unwrap_or(("{}", text));
    let (Ok(scope), Ok(whole)) = (Scope::new(fields.split('\n')), canonical::json(body)) else {
        return;
    };
    let selected = scope.extract(body).unwrap();
    assert_eq!(canonical::json(&selected).unwrap(), selected);

    let [whole, selected] =
        [whole, selected].map(|json| serde_json::from_str::<Value>(&json).unwrap());
    for field in scope.fields() {
        if let Some(value) = look_up(&whole, field) {
            assert_eq!(look_up(&selected, field), Some(value));
        }
    }
    let has_all = scope.fields().all(|field| look_up(&whole, field).is_some());
    assert_eq!(scope.extract_strict(body).is_ok(), has_all);
});
