//! Per-route rules for ASH: which fields of the body are signed, and which request must come first.
//!
//! ASH protects an HTTP request against changes and replays with a signature, called the *proof*.
//! By default, a proof covers the whole body. A [`Policy`] changes that for the routes that match
//! its [`Pattern`], in either of two ways:
//!
//! - A *scope* lets the proof cover only some fields of a JSON body. The others are not protected.
//! - A *chain* makes the proof also cover an earlier request's proof, which enforces their order.
//!
//! # When to depend on it
//!
//! Most services need no policy. `ash-axum` and `ash-actix` re-export [`Policy`] and [`Registry`]
//! for those that do. Depend on this crate to load or check policies without a server. It only
//! describes and looks up the rules, and the server enforces them. It has no Cargo features.
//!
//! # Policies in code
//!
//! ```
//! use ash_scope_policy::{Policy, Registry};
//!
//! let registry = Registry::new()
//!     .with(Policy::new("POST /orders")?.required_fields(["amount", "currency"])?)?
//!     .with(Policy::new("PUT /orders/:id")?.fields(["status"])?)?
//!     .with(Policy::new("POST /checkout")?.must_follow("POST /orders")?)?;
//!
//! let binding = "put /orders//7/".parse()?;
//! let found = registry.find(&binding).unwrap();
//! assert_eq!(found.policy().scope().fields().collect::<Vec<_>>(), ["status"]);
//! assert_eq!(found.param("id"), Some("7"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Policies in a configuration file
//!
//! A [`Registry`] deserializes from a list of policies. An unknown key is an error.
//!
//! ```
//! #[derive(serde::Deserialize)]
//! struct Config {
//!     policy: ash_scope_policy::Registry,
//! }
//!
//! let config: Config = toml::from_str(r#"
//!     [[policy]]
//!     pattern = "POST /orders"
//!     fields = ["amount", "currency"]
//!     required = true
//!
//!     [[policy]]
//!     pattern = "POST /checkout"
//!     must_follow = "POST /orders"
//! "#)?;
//! assert!(config.policy.find(&"POST /orders".parse()?).unwrap().policy().is_required());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Where to go next
//!
//! - [`Pattern`] gives the syntax of routes, and [`Scope`](ash_core::Scope) the syntax of fields.
//! - [`Registry`] says which policy wins when several match.
//! - `docs/servers.md` in the repository shows how to give policies to a server.

mod compare;
mod error;
mod pattern;
mod policy;
mod prefix;
mod registry;
mod tree;

pub use error::PolicyError;
pub use pattern::Pattern;
pub use policy::Policy;
pub use registry::{Match, Registry};
