//! `vectors FILE`: runs a file of vectors in upstream's format.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

/// Runs a file of ASH test vectors in upstream's format.
#[derive(Parser)]
struct Options {
    /// The file
    file: PathBuf,
}

fn main() -> ExitCode {
    let Options { file } = Options::parse();
    let json = std::fs::read(&file).map_err(|error| error.to_string());
    match json.and_then(|json| ash_conformance::upstream::run(&json)) {
        Ok(summary) => {
            summary.failures.iter().for_each(|failure| eprintln!("{failure}"));
            println!("{} passed, {} failed", summary.passed, summary.failures.len());
            ExitCode::from(u8::from(!summary.failures.is_empty()))
        }
        Err(error) => {
            eprintln!("error: {}: {error}", file.display());
            ExitCode::from(2)
        }
    }
}
