//! A record of each step of signing or verifying, to explain a failing proof.
//!
//! Tracing runs the same code as untraced signing and verifying. A trace shows the binding and the
//! hashes, but never a nonce, a secret or an expected proof.
//!
//! ```
//! use ash_core::{Context, Request, Timestamp};
//!
//! let context = Context::generate("GET /api/users".parse()?)?;
//! let (_, trace) = context.sign_traced(&Request::new("GET", "/api//users/"), Timestamp::now());
//! assert_eq!(trace.steps().len(), 7);
//! assert!(trace.to_string().contains(r#"binding: "GET|/api/users|""#));
//! # Ok::<(), ash_core::Error>(())
//! ```

use std::fmt;
use std::time::{Duration, Instant};

use crate::prove::Statement;
use crate::{BodyHash, Error, Result};

pub(crate) const REDACTED: &str = "[REDACTED]";

/// The steps that ran, up to the first that failed. It displays as a report.
#[derive(Clone, Debug)]
pub struct Trace {
    planned: usize,
    steps: Vec<Step>,
}

/// One step of a [`Trace`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Step {
    /// The step's name, such as `hash_body`.
    pub name: &'static str,
    /// How long it took.
    pub duration: Duration,
    /// The values that it saw or made, by name.
    pub notes: Vec<(&'static str, String)>,
    /// Why it failed, if it did.
    pub error: Option<Error>,
}

impl Trace {
    pub(crate) fn new(planned: usize) -> Self {
        Self { planned, steps: Vec::new() }
    }

    /// The steps in order.
    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// Ends the trace with an error at the named step, if it got that far.
    ///
    /// This is for `ash-cli`. When one of its inputs cannot be parsed, it runs the trace with a
    /// placeholder value, then marks the first step that would have used that input.
    ///
    /// ```
    /// use ash_core::{Context, Request, Timestamp};
    ///
    /// let malformed = "noon".parse::<Timestamp>().unwrap_err();
    /// let context = Context::generate("GET /me".parse()?)?;
    /// let (_, mut trace) = context.sign_traced(&Request::new("GET", "/me"), Timestamp::now());
    /// trace.fail_at("validate_timestamp", malformed);
    /// assert_eq!(trace.steps().len(), 2);
    /// # Ok::<(), ash_core::Error>(())
    /// ```
    #[doc(hidden)]
    pub fn fail_at(&mut self, name: &str, error: Error) {
        if let Some((at, step)) = self.steps.iter_mut().enumerate().find(|(_, s)| s.name == name) {
            step.notes.clear();
            step.error = Some(error);
            self.steps.truncate(at + 1);
        }
    }

    /// The time of all steps together.
    pub fn duration(&self) -> Duration {
        self.steps.iter().map(|step| step.duration).sum()
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (number, step) in (1..).zip(&self.steps) {
            let label = format!("[{number}/{}] {} ", self.planned, step.name);
            let verdict = if step.error.is_none() { "OK" } else { "FAIL" };
            writeln!(f, "{label:.<34} {verdict} ({:.2}ms)", step.duration.as_secs_f64() * 1e3)?;
            for (name, value) in &step.notes {
                writeln!(f, "      {name}: {value:?}")?;
            }
            if let Some(error) = &step.error {
                writeln!(f, "      error: {error}")?;
            }
        }
        Ok(())
    }
}

/// Runs the steps of a pipeline.
pub(crate) trait Observer {
    fn step<T>(
        &mut self,
        name: &'static str,
        run: impl FnOnce(&mut Notes<'_>) -> Result<T>,
    ) -> Result<T>;
}

/// The observer of untraced calls, which inlines to nothing.
pub(crate) struct Silent;

impl Observer for Silent {
    #[inline(always)]
    fn step<T>(&mut self, _: &str, run: impl FnOnce(&mut Notes<'_>) -> Result<T>) -> Result<T> {
        run(&mut Notes(None))
    }
}

impl Observer for Trace {
    fn step<T>(
        &mut self,
        name: &'static str,
        run: impl FnOnce(&mut Notes<'_>) -> Result<T>,
    ) -> Result<T> {
        let (started, mut notes) = (Instant::now(), Vec::new());
        let result = run(&mut Notes(Some(&mut notes)));
        let error = result.as_ref().err().cloned();
        self.steps.push(Step { name, duration: started.elapsed(), notes, error });
        result
    }
}

/// Where a step writes what it saw. Nothing is formatted unless a trace is kept.
pub(crate) struct Notes<'a>(Option<&'a mut Vec<(&'static str, String)>>);

impl Notes<'_> {
    #[inline]
    pub(crate) fn add(&mut self, name: &'static str, value: impl fmt::Display) {
        if let Some(notes) = &mut self.0 {
            notes.push((name, value.to_string()));
        }
    }

    /// Notes a value and returns `Ok`, for a step that does nothing else.
    #[inline]
    pub(crate) fn only(&mut self, name: &'static str, value: impl fmt::Display) -> Result<()> {
        self.add(name, value);
        Ok(())
    }

    #[inline]
    pub(crate) fn add_hashes(&mut self, whole_body: Option<&BodyHash>, signed: &Statement) {
        if let Some(hash) = whole_body {
            self.add("bodyHash", hash);
        }
        if let Some(hash) = signed.scope {
            self.add("scopedBodyHash", signed.body);
            self.add("scopeHash", hash);
        }
        if let Some(hash) = signed.chain {
            self.add("chainHash", hash);
        }
    }
}
