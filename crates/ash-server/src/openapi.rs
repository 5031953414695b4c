//! An OpenAPI description of the context route and the refusals.
//!
//! Add [`JSON`] to the description of your API. A protected operation can then name two of its
//! components: the security scheme `AshProof`, and the response `AshRefusal`. Do not list the
//! `x-ash-*` headers as parameters, since a generated client would then ask its caller for them.
//!
//! The two examples below use aide and utoipa. The repository's tests compile and run both. This
//! crate depends on neither library.
//!
//! # With aide
//!
//! Turn on the feature `aide` of `ash-axum`, so that described handlers can take its extractors.
//!
//! ```ignore
#![doc = include_str!("../recipes/aide.rs")]
//! ```
//!
//! # With utoipa
//!
//! This needs no feature, and is the same for actix-web.
//!
//! ```ignore
#![doc = include_str!("../recipes/utoipa.rs")]
//! ```

/// The description, as an OpenAPI 3.1 document. The name of each of its components starts with `Ash`.
///
/// It describes one path, `/ash/context`. If your context route has another path, replace it:
///
/// ```
/// let description = ash_server::openapi::JSON.replace("/ash/context", "/v1/context");
/// let description: serde_json::Value = serde_json::from_str(&description)?;
/// assert!(description["paths"]["/v1/context"]["post"].is_object());
/// # Ok::<(), serde_json::Error>(())
/// ```
pub const JSON: &str = include_str!("../openapi.json");
