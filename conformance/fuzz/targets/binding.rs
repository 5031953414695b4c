//! A binding is its own normal form, however it is read again.

#![no_main]

use ash_core::{Binding, Mode};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let _ = Mode::Strict.check_path(text);
    for binding in [text.parse(), Binding::from_url("GET", text)].into_iter().flatten() {
        let (method, path, query) = (binding.method(), binding.path(), binding.query());
        assert_eq!(Binding::new(method, path, query).unwrap(), binding);
        assert_eq!(Binding::from_url(method, &format!("{path}?{query}")).unwrap(), binding);
        assert_eq!(Binding::verbatim(binding.as_str()).unwrap(), binding);
        assert_eq!(binding.as_str().parse::<Binding>().unwrap(), binding);
        Mode::Strict.check_path(path).unwrap();
    }
});
