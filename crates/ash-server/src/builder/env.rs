//! The `ASH_*` environment variables.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::time::Duration;

use crate::config_error::ConfigError;
use crate::request::address::Proxies;
use crate::response::report::doubtful_option;
use crate::state::settings::{MAX_LIFETIME, Settings};

/// The prefixes of our variables' names. An unknown variable with such a prefix is probably
/// misspelt, and gets a warning.
const STEMS: [&str; 3] = ["ASH_RATE", "ASH_TIMESTAMP", "ASH_TRUST"];

/// Applies the variables to the settings. An empty variable counts as not set.
pub(super) fn apply(
    settings: &mut Settings,
    variables: impl Iterator<Item = (OsString, OsString)>,
) -> Result<(), ConfigError> {
    let named = variables.filter_map(|(name, value)| Some((name.into_string().ok()?, value)));
    let mut unread: BTreeMap<_, _> =
        named.filter(|(name, _)| STEMS.iter().any(|stem| name.starts_with(stem))).collect();
    let mut read = |name: &'static str, expected, set: fn(&mut Settings, &str) -> Option<()>| {
        let value = unread.remove(name).unwrap_or_default();
        match value.to_str().map(unquoted) {
            Some("") => Ok(()),
            text => text
                .and_then(|text| set(settings, text))
                .ok_or(ConfigError::Invalid { name, expected }),
        }
    };

    read("ASH_TRUST_PROXY", "true or false", |settings, text| {
        settings.proxies.enabled = match text.to_ascii_lowercase().as_str() {
            "true" | "1" | "yes" | "on" => true,
            "false" | "0" | "no" | "off" => false,
            _ => return None,
        };
        Some(())
    })?;
    read(
        "ASH_TRUSTED_PROXIES",
        "IP addresses or CIDR ranges, joined by commas",
        |settings, text| {
            // A list of nothing but commas must not come to mean "trust every peer".
            settings.proxies.trusted = Proxies::parse_list(text).filter(|list| !list.is_empty())?;
            if !settings.proxies.enabled {
                doubtful_option("ASH_TRUSTED_PROXIES has no effect without ASH_TRUST_PROXY=true");
            }
            Some(())
        },
    )?;
    read("ASH_RATE_LIMIT_WINDOW", "whole seconds, from 1 up to 30 days", |settings, text| {
        settings.rate_limit_window = seconds(text).filter(|window| !window.is_zero())?;
        Some(())
    })?;
    read("ASH_RATE_LIMIT_MAX", "a whole number, or 0 for no limit", |settings, text| {
        settings.rate_limit_max = text.parse().ok()?;
        Some(())
    })?;
    read("ASH_TIMESTAMP_TOLERANCE", "whole seconds, up to 30 days", |settings, text| {
        settings.verifier = settings.verifier.clock_skew(seconds(text)?);
        Some(())
    })?;

    for name in unread.keys() {
        doubtful_option(&format!("the variable {name:?} is unknown, and has no effect"));
    }
    Ok(())
}

/// Strips quotes, which Docker's and systemd's environment files can leave around a value.
fn unquoted(value: &str) -> &str {
    let value = value.trim();
    let within = |quote| value.strip_prefix(quote)?.strip_suffix(quote);
    within('"').or_else(|| within('\'')).unwrap_or(value).trim()
}

fn seconds(text: &str) -> Option<Duration> {
    text.parse().ok().map(Duration::from_secs).filter(|&period| period <= MAX_LIFETIME)
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    struct Lines(mpsc::Sender<String>);

    impl std::io::Write for Lines {
        fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
            self.0.send(String::from_utf8_lossy(line).into()).unwrap();
            Ok(line.len())
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    fn warnings(variables: &[(&str, &str)]) -> Vec<String> {
        let (sender, lines) = mpsc::channel();
        let log = tracing_subscriber::fmt().with_writer(move || Lines(sender.clone())).finish();
        let variables = variables.iter().map(|(name, value)| (name.into(), value.into()));
        tracing::subscriber::with_default(log, || apply(&mut Settings::default(), variables))
            .unwrap();
        lines.try_iter().collect()
    }

    #[test]
    fn values_are_read_as_people_type_them() {
        let read = |variables: &[(&str, &str)]| {
            let (mut settings, variables) = (Settings::default(), variables.iter());
            apply(&mut settings, variables.map(|(name, value)| (name.into(), value.into())))
                .map(|()| settings)
        };
        let settings = read(&[
            ("ASH_TRUST_PROXY", "\"Yes\"\r"),
            ("ASH_TRUSTED_PROXIES", "'192.0.2.1, 192.0.2.2,'"),
            ("ASH_RATE_LIMIT_MAX", "' 600 '"),
            ("ASH_RATE_LIMIT_WINDOW", "\"\""),
        ]);
        let Settings { proxies, rate_limit_max, rate_limit_window, .. } = settings.unwrap();
        assert_eq!((proxies.enabled, proxies.trusted.len()), (true, 2));
        assert_eq!((rate_limit_max, rate_limit_window.as_secs()), (600, 60));
        for only_punctuation in [",", "[]", "\""] {
            assert!(read(&[("ASH_TRUSTED_PROXIES", only_punctuation)]).is_err());
        }
    }

    #[test]
    fn a_variable_without_effect_is_warned_of() {
        let proxies = ("ASH_TRUSTED_PROXIES", "192.0.2.1");
        assert_eq!(warnings(&[proxies, ("ASH_TRUST_PROXY", "1"), ("ASH_NONCE", "a")]), [""; 0]);
        for variable in [proxies, ("ASH_RATELIMIT_MAX", "5"), ("ASH_TRUSTED_PROXY", "192.0.2.1")] {
            let lines = warnings(&[variable]);
            assert!(matches!(&lines[..], [line] if line.contains(variable.0)), "{lines:?}");
        }
    }
}
