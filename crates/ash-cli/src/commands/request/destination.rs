//! The file of `--output`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::output::Failure;

/// The output file. It is opened before the request is sent, so that a mistyped path fails early
/// and cannot lose the response to a call that has run. If nothing is written, an existing file is
/// left unchanged, and a new one is removed.
pub(super) struct Destination {
    path: PathBuf,
    file: File,
    is_new_and_unwritten: bool,
}

impl Destination {
    pub(super) fn open(path: &Path) -> Result<Self, Failure> {
        let is_new = fs::symlink_metadata(path).is_err();
        let file = File::options().write(true).create(true).truncate(false).open(path);
        let file = file.map_err(|error| Failure::usage(cannot_write(path, &error)))?;
        Ok(Self { path: path.to_owned(), file, is_new_and_unwritten: is_new })
    }

    /// Replaces the file's contents. The error is a message for the user.
    pub(super) fn write(mut self, bytes: &[u8]) -> Result<(), String> {
        self.is_new_and_unwritten = false;
        self.replace_contents(bytes).map_err(|error| cannot_write(&self.path, &error))
    }

    fn replace_contents(&mut self, bytes: &[u8]) -> io::Result<()> {
        // Truncate only a regular file. A device or a pipe cannot be truncated.
        if self.file.metadata()?.is_file() {
            self.file.set_len(0)?;
        }
        self.file.write_all(bytes)
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        if self.is_new_and_unwritten {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn cannot_write(path: &Path, error: &io::Error) -> String {
    format!("cannot write {}: {error}", path.display())
}
