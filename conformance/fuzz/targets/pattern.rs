//! The registry's tree finds a policy exactly when trying each pattern in turn does.
//!
//! The input is a request, then a pattern on each line.

#![no_main]

use ash_scope_policy::{Policy, Registry};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut lines = text.split('\n');
    let Some(Ok(binding)) = lines.next().map(str::parse) else { return };
    let policies: Vec<_> = lines.filter_map(|line| Policy::new(line).ok()).collect();
    let Ok(registry) = Registry::try_from(policies.clone()) else { return };

    let found = registry.find(&binding);
    assert_eq!(found.is_some(), policies.iter().any(|policy| policy.pattern().matches(&binding)));
    if let Some(found) = found {
        assert!(found.policy().pattern().matches(&binding));
        assert!(found.params().all(|(name, value)| found.param(name) == Some(value)));
        assert!(registry.clone().with(found.policy().clone()).is_err());
    }
});
