//! A canonical query or form is its own canonical form, and every mode accepts it.

#![no_main]

use ash_core::{Mode, canonical, v1};

libfuzzer_sys::fuzz_target!(|form: &[u8]| {
    let _ = Mode::Strict.check_query(&String::from_utf8_lossy(form));
    if let Ok(once) = canonical::form(form) {
        assert_eq!(canonical::query(&once).unwrap(), once);
        Mode::Strict.check_query(&once).unwrap();
    }
    if let Ok(once) = v1::canonical_form(form) {
        assert_eq!(v1::canonical_form(&once).unwrap(), once);
    }
});
