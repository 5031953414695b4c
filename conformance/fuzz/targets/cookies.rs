//! A cookie from the command's jar goes only to a host that its line names, and the lines of a jar
//! do not affect each other.
//!
//! The input is a file as `curl --cookie-jar` writes it.

#![no_main]

#[allow(dead_code, reason = "the command may use more of this file")]
#[path = "../../../crates/ash-cli/src/commands/request/cookies.rs"]
mod cookies;

/// Stands in for the command's module of this name, and reads the jar from memory.
mod input {
    use std::cell::RefCell;

    thread_local!(pub static JAR: RefCell<Vec<u8>> = RefCell::default());

    pub enum BodyType {
        Form,
    }

    pub fn read(_file: &str, _: BodyType) -> Result<Vec<u8>, crate::output::Failure> {
        Ok(JAR.take())
    }
}

/// Stands in for the command's module of this name.
mod output {
    pub struct Failure;

    impl Failure {
        pub fn usage(_message: String) -> Self {
            Self
        }
    }
}

fn sent(jar: &str, url: &str) -> Option<Vec<String>> {
    input::JAR.set(jar.into());
    let mut pairs = cookies::pairs("jar", &url.parse().unwrap()).ok()?;
    pairs.sort();
    Some(pairs)
}

libfuzzer_sys::fuzz_target!(|jar: &str| {
    const URL: &str = "https://api.shop.test/a/b";
    let Some(all) = sent(jar, URL) else { return };

    let mut line_by_line = Vec::new();
    for line in jar.split_inclusive('\n') {
        let pairs = sent(line, URL).unwrap();
        let domain = line.trim_start_matches("#HttpOnly_").split('\t').next().unwrap();
        let domain = domain.trim_start_matches('.').to_ascii_lowercase();
        assert!(pairs.is_empty() || ["api.shop.test", "shop.test", "test"].contains(&&*domain));
        line_by_line.extend(pairs);
    }
    line_by_line.sort();
    assert_eq!(line_by_line, all);

    let in_the_clear = sent(jar, &URL.replace("https", "http")).unwrap();
    assert!(in_the_clear.iter().all(|pair| all.contains(pair)));
});
