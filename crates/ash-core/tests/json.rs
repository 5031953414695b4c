//! Canonical JSON. CI also runs these with each serde_json feature that changes how it parses.

use std::collections::BTreeMap;

use ash_core::limits::MAX_BODY_BYTES;
use ash_core::{ErrorCode, canonical};
use serde::Serialize;
use serde_json::{Value, json};

#[test]
fn no_serde_json_feature_changes_the_bytes() {
    for (input, expected) in [
        (r#"{"z":300,"a":1.50}"#, r#"{"a":1.5,"z":300}"#),
        ("[117.63331139400017,0.9999999999999999]", "[117.63331139400017,0.9999999999999999]"),
        (
            "[-0,1E2,1e21,18446744073709551615,18446744073709551616]",
            "[0,100,1e+21,18446744073709551615,18446744073709552000]",
        ),
        (r#"{"$serde_json::private::Number":"1.0"}"#, r#"{"$serde_json::private::Number":"1.0"}"#),
        (
            r#"{"$serde_json::private::RawValue":"[1]"}"#,
            r#"{"$serde_json::private::RawValue":"[1]"}"#,
        ),
    ] {
        assert_eq!(canonical::json(input).unwrap(), expected);
    }
    assert_eq!(canonical::json("1e999").unwrap_err().code(), ErrorCode::Canonicalization);

    let parsed: Value = serde_json::from_str(r#"{"z":300,"a":1.50,"m":[1e2]}"#).unwrap();
    assert_eq!(canonical::json_value(&parsed).unwrap(), r#"{"a":1.5,"m":[100],"z":300}"#);
}

#[derive(Serialize)]
enum Shape {
    Unit,
    Newtype(f64),
    Tuple(u8, f32),
    Struct { z: Option<f64>, a: () },
}

#[test]
fn a_value_is_canonical_as_serde_json_sends_it() {
    let shapes =
        [Shape::Unit, Shape::Newtype(5.0), Shape::Tuple(1, 0.1), Shape::Struct { z: None, a: () }];
    assert_eq!(
        canonical::json_value(&(shapes, BTreeMap::from([(2, 'e'), (10, '\u{212B}')]), u128::MAX))
            .unwrap(),
        r#"[["Unit",{"Newtype":5},{"Tuple":[1,0.1]},{"Struct":{"a":null,"z":null}}],{"10":"Å","2":"e"},3.402823669209385e+38]"#
    );
}

#[test]
fn nan_and_infinity_are_refused_wherever_they_are() {
    for shape in [
        Shape::Newtype(f64::NAN),
        Shape::Tuple(1, f32::INFINITY),
        Shape::Struct { z: Some(f64::NAN), a: () },
    ] {
        let error = canonical::json_value(&BTreeMap::from([("a", vec![shape])])).unwrap_err();
        assert!(error.message().contains("NaN"), "{error}");
    }
}

#[test]
fn a_value_has_the_same_depth_limit_as_text() {
    let nested = |depth| (0..depth).fold(json!(1.5), |inner, _| Value::Array(vec![inner]));
    assert!(canonical::json_value(&nested(63)).is_ok());
    for depth in [64, 500] {
        assert!(canonical::json_value(&nested(depth)).unwrap_err().message().contains("64 levels"));
    }
}

#[test]
fn the_size_limit_holds_before_and_after() {
    let string = |bytes: usize| format!("\"{}\"", "a".repeat(bytes - 2));
    assert_eq!(canonical::json(string(MAX_BODY_BYTES)).unwrap().len(), MAX_BODY_BYTES);
    let grows = format!("[{},1e20]", string(MAX_BODY_BYTES - 7));
    for input in [string(MAX_BODY_BYTES + 1), grows] {
        assert!(canonical::json(input).unwrap_err().message().contains("10485760 bytes"));
    }
}
