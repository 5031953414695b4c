//! Matching, priority, and mistakes in policies.

use ash_scope_policy::{Policy, PolicyError, Registry};

fn registry(patterns: &[&str]) -> Result<Registry, PolicyError> {
    patterns
        .iter()
        .try_fold(Registry::new(), |registry, pattern| registry.with(Policy::new(pattern)?))
}

#[test]
fn exact_beats_parameter_beats_wildcard_in_any_order() {
    let mut patterns = [
        "POST /a/b",
        "POST /a/:x",
        "POST /:x/c",
        "POST /a/*",
        "POST /a/*/d",
        "POST /{x}/{y}/e",
        "* /a/b",
        "GET /g",
        "POST /",
        "POST /café",
    ];
    for _ in 0..2 {
        let registry = registry(&patterns).unwrap();
        for (request, expected) in [
            ("POST /a/b?q=1", Some("POST /a/b")),
            ("POST //a/%62/../b/", Some("POST /a/b")),
            ("PUT /a/b", Some("* /a/b")),
            ("POST /a/c", Some("POST /a/:x")),
            ("POST /z/c", Some("POST /:x/c")),
            ("POST /a/b/d", Some("POST /a/*/d")),
            ("POST /a/b/e", Some("POST /{x}/{y}/e")),
            ("POST /a/b/c/d", Some("POST /a/*")),
            ("POST /a", Some("POST /a/*")),
            ("HEAD /g", Some("GET /g")),
            ("POST /", Some("POST /")),
            ("POST /cafe%CC%81", Some("POST /café")),
            ("POST /A/b", None),
            ("PUT /a/c", None),
            ("GET /g/h", None),
        ] {
            let binding = request.parse().unwrap();
            let pattern = registry.find(&binding).map(|found| found.policy().pattern());
            assert_eq!(pattern.map(ToString::to_string).as_deref(), expected, "{request}");
            let any_matches = patterns
                .iter()
                .any(|pattern| Policy::new(pattern).unwrap().pattern().matches(&binding));
            assert_eq!(any_matches, expected.is_some(), "{request}");
        }
        patterns.reverse();
    }
}

#[test]
fn parameters_are_captured() {
    let registry = registry(&["GET /users/:user/*/{key}/*"]).unwrap();
    let binding = "GET /users/kim lee/keys/7/a/b".parse().unwrap();
    let params: Vec<_> = registry.find(&binding).unwrap().params().collect();
    assert_eq!(params, [("user", "kim%20lee"), ("key", "7")]);
}

#[test]
fn malformed_patterns_are_refused() {
    for pattern in [
        "",
        "/a",
        "GET",
        "GET a",
        "G3T /a",
        "GET /a?b",
        "GET /a#b",
        "GET /a b",
        "GET /a*",
        "GET /**",
        "GET /:",
        "GET /{a",
        "GET /{*rest}",
        "GET /:a/{a}",
        "GET /a/../b",
        "GET /%2e",
        "GET /a%2Fb",
        "GET /%2fa",
        "GET /%zz",
        "GET /%0A",
    ] {
        assert!(matches!(Policy::new(pattern), Err(PolicyError::Malformed { .. })), "{pattern}");
    }
    assert!(Policy::new("GET /").unwrap().must_follow("/a").is_err());
}

#[test]
fn patterns_for_the_same_routes_are_refused() {
    for pair in [
        ["GET /a", "get //%61/"],
        ["GET /:a", "GET /{b}"],
        ["GET /*/b", "GET /:a/b"],
        ["* /*", "* /*/"],
    ] {
        assert!(matches!(registry(&pair), Err(PolicyError::Duplicate { .. })), "{pair:?}");
    }
}

#[test]
fn a_config_file_names_its_mistakes() {
    for (entries, cause) in [
        (r#"{ pattern = "GET /a", field = ["a"] }"#, "unknown field `field`"),
        (r#"{ pattern = "GET /a", fields = ["a..b"] }"#, "a..b"),
        (r#"{ pattern = "GET /a", required = true }"#, "at least one field"),
        (r#"{ pattern = "GET /a", must_follow = "b" }"#, "METHOD /path"),
        (r#"{ pattern = "GET /a" }, { pattern = "GET /a/" }"#, "same requests"),
    ] {
        let config = toml::from_str::<std::collections::HashMap<String, Registry>>(&format!(
            "policy = [{entries}]"
        ));
        let error = config.unwrap_err();
        assert!(error.message().contains(cause), "{error}");
    }
}
