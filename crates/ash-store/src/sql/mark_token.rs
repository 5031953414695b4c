//! Finds out which spent-page rows ("marks") a statement inserted, on a database that reports only
//! how many.

use ash_core::ContextId;

use super::database::{Database, Winners};
use super::failure::Failure;
use super::rows::Mark;

/// A random value that one statement writes into the `proof_hash` of each of its marks.
pub(super) struct MarkToken(ContextId);

impl MarkToken {
    pub(super) fn generate() -> Result<Self, Failure> {
        Ok(Self(ContextId::generate().map_err(|error| sqlx::Error::Encode(error.into()))?))
    }

    pub(super) fn as_str(&self) -> &str {
        self.0.as_str()
    }

    /// Returns the marks that this token's statement inserted. It reads them back only if the
    /// statement inserted some but not all.
    pub(super) async fn winners(
        &self,
        database: &mut dyn Database,
        marks: &[&Mark],
        inserted: u64,
    ) -> Result<Winners, Failure> {
        let keys = marks.iter().map(|mark| mark.key.as_str());
        if inserted == 0 {
            return Ok(Winners::default());
        }
        if inserted == marks.len() as u64 {
            return Ok(keys.collect());
        }
        let keys: Vec<_> = keys.collect();
        let rows = database.read(&keys).await?;
        Winners::of_rows(
            rows.iter().filter(|row| {
                row.text("proof_hash").is_ok_and(|owner| owner == Some(self.as_str()))
            }),
        )
    }
}
