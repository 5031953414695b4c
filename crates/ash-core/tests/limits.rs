//! Each limit, at its edge, and the table of error codes.

use std::time::Duration;

use ash_core::headers::Headers;
use ash_core::{
    Binding, BodyHash, BodyKind, ContextId, ErrorCode, Nonce, Scope, Timestamp, canonical,
    timing_safe_eq,
};

/// Asserts that `last` is the largest size that passes.
#[track_caller]
fn edge<T>(last: usize, attempt: impl Fn(usize) -> Result<T, ash_core::Error>) {
    assert_eq!((attempt(last).is_ok(), attempt(last + 1).is_ok()), (true, false));
}

#[test]
fn each_limit_is_exact() {
    edge(512, |n| "a".repeat(n).parse::<Nonce>());
    edge(0, |n| "a".repeat(32 - n).parse::<Nonce>());
    edge(256, |n| "a".repeat(n).parse::<ContextId>());
    edge(8192, |n| Binding::new("GET", &format!("/{}", "a".repeat(n - 6)), ""));
    edge(8192, |n| Binding::verbatim(&"a".repeat(n)));
    edge(65_536, |n| Binding::new("GET", &"/".repeat(n), ""));
    edge(1024, |n| canonical::query(&"a&&".repeat(n)));
    edge(10_485_760, |n| BodyHash::of(vec![0; n]));
    edge(32_503_680_000, |n| n.to_string().parse::<Timestamp>());
    edge(100, |n| Scope::new((0..n).map(|field| format!("f{field}"))));
    edge(64, |n| Scope::new(["é".repeat(n)]));
    edge(32, |n| Scope::new([vec!["a"; n].join(".")]));
    edge(10_000, |n| Scope::new(["a[4999]".into(), format!("b[{}]", n - 5001)]));
    edge(4096, |n| {
        Scope::new((0..63).map(|field| format!("{field:064}")).chain(["x".repeat(n - 63 * 65)]))
    });
    edge(4096, |n| {
        Headers::extract([
            ("x-ash-context-id", "a"),
            ("x-ash-ts", "1"),
            ("x-ash-proof", &"a".repeat(n)),
        ])
    });
}

#[test]
fn freshness_is_exact() {
    let at = |seconds: usize| Timestamp::from_secs(seconds as u64).unwrap();
    let fresh = |signed, now| {
        at(signed).check_fresh(at(now), Duration::from_secs(300), Duration::from_secs(30))
    };
    edge(300, |age| fresh(1000, 1000 + age));
    edge(30, |ahead| fresh(1000 + ahead, 1000));
    assert!(at(0).check_fresh(at(1000), Duration::MAX, Duration::MAX).is_ok());
}

#[test]
fn comparison_reads_past_its_minimum() {
    let long = "a".repeat(5000);
    assert!(timing_safe_eq(&long, &long));
    assert!(!timing_safe_eq(format!("{long}b"), format!("{long}c")));
}

#[test]
fn a_second_content_type_is_refused() {
    let headers = [("content-type", "application/json"), ("Content-Type", "application/json")];
    assert_eq!(
        BodyKind::from_headers(headers).unwrap_err().code(),
        ErrorCode::UnsupportedContentType
    );
}

#[test]
fn an_array_cannot_be_indexed_in_two_spellings() {
    for fields in [["a.0", "a[1]"], ["a[1]", "a.0"], ["a.1", "a.01"]] {
        assert_eq!(Scope::new(fields).unwrap_err().code(), ErrorCode::Validation);
    }
}

#[test]
fn the_error_codes_are_the_specifications() {
    for (name, status, retryable) in [
        ("CTX_NOT_FOUND", 450, false),
        ("CTX_EXPIRED", 451, false),
        ("CTX_ALREADY_USED", 452, true),
        ("PROOF_INVALID", 460, false),
        ("BINDING_MISMATCH", 461, false),
        ("SCOPE_MISMATCH", 473, false),
        ("CHAIN_BROKEN", 474, false),
        ("SCOPED_FIELD_MISSING", 475, false),
        ("TIMESTAMP_INVALID", 482, true),
        ("PROOF_MISSING", 483, false),
        ("CANONICALIZATION_ERROR", 484, false),
        ("VALIDATION_ERROR", 485, false),
        ("MODE_VIOLATION", 486, false),
        ("UNSUPPORTED_CONTENT_TYPE", 415, false),
        ("INTERNAL_ERROR", 500, true),
    ] {
        let code: ErrorCode = format!("ASH_{name}").parse().unwrap();
        assert_eq!((code.status(), code.is_retryable()), (status, retryable), "{name}");
    }
}
