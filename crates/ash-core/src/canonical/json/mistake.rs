//! Names the usual reasons why text that looks like JSON is not.

use crate::Error;

/// Builds the error for invalid JSON: the parser's message, and a hint if the mistake is a common
/// one. The error never quotes the input.
#[cold]
pub(super) fn explain(input: &str, error: &serde_json::Error) -> Error {
    Error::uncanonical(match mistake(input, error) {
        Some(mistake) => format!("invalid JSON: {error}; {mistake}"),
        None => format!("invalid JSON: {error}"),
    })
}

fn mistake(input: &str, error: &serde_json::Error) -> Option<&'static str> {
    if input.trim_ascii().is_empty() {
        return Some("the input is empty");
    }
    // No line of valid JSON starts like a Markdown code fence. Check every line, because prose may
    // come before the fence.
    let is_fence = |line: &str| line.starts_with("```") || line.starts_with("~~~");
    if input.lines().map(str::trim_ascii_start).any(is_fence) {
        return Some("remove the Markdown code fence around it");
    }
    if !error.is_syntax() {
        return None;
    }

    let line = input.split('\n').nth(error.line().checked_sub(1)?)?.as_bytes();
    let (before, rest) = line.split_at_checked(error.column().checked_sub(1)?)?;
    if rest.starts_with(b"//") || rest.starts_with(b"/*") || rest.starts_with(b"#") {
        return Some("JSON cannot hold a comment; remove it");
    }

    // The parser stops at the sign of `+Infinity`, and inside `nan`, which starts as `null` does.
    let letters_before = before.iter().rev().take_while(|byte| byte.is_ascii_alphabetic()).count();
    let word = line.get(before.len() - letters_before..)?;
    let word = word.strip_prefix(b"+").unwrap_or(word);
    let word = word.split(|byte| !byte.is_ascii_alphabetic()).next()?;
    if word.eq_ignore_ascii_case(b"nan") {
        Some("JSON has no NaN; write null or a string")
    } else if word.eq_ignore_ascii_case(b"infinity") || word.eq_ignore_ascii_case(b"inf") {
        Some("JSON has no Infinity; write null or a string")
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use crate::canonical;

    fn hint(input: &str) -> Option<String> {
        let error = canonical::json(input).unwrap_err();
        error.message().split_once("; ").map(|(_, hint)| hint.to_owned())
    }

    #[test]
    fn a_usual_mistake_is_named() {
        for (name, inputs) in [
            ("empty", &["", " \r\n"][..]),
            ("Markdown", &["```json\n{}\n```", "Here it is:\n  ```\n1\n```", "~~~\n1\n~~~"]),
            ("comment", &["// a\n1", "{\r\n \"é\": 1 // a\r\n}", "{/**/}", "[1,/**/2]", "1 # a"]),
            ("NaN", &["NaN", "[1,NaN]", "{\"a\":nan}", "[-NaN]"]),
            ("Infinity", &["Infinity", "[1,-Infinity]", "{\"a\":+Infinity}", "[-inf]"]),
        ] {
            for input in inputs {
                assert!(hint(input).is_some_and(|hint| hint.contains(name)), "{input}");
            }
        }
    }

    #[test]
    fn text_in_a_string_is_not_blamed() {
        for input in ["{'url':'http://a'}", "[\"NaN\",]", "[\"// ```\" 1]", "[nano]", "\"a"] {
            assert_eq!(hint(input), None, "{input}");
        }
    }
}
