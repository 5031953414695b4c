//! The nginx configuration of `docs/deployment.md`, read from that page and run.
//!
//! Where the page says why a line is there, a test also runs without the line, to see the fault.

mod caching;
mod config;
mod forwarding;
mod gateways;
mod resending;
mod setup;
