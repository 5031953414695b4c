"""Runs .ci/api on a small workspace, to show which changes it takes for a removal."""

import os
import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

CI = Path(__file__).resolve().parent

# Each @ is a place for an attribute.
LIBRARY = """
#![allow(deprecated)]
mod private {
    @ pub struct MarkedAtDefinition;
    impl MarkedAtDefinition { pub fn first(&self) {} }
    pub struct MarkedAtExport;
    impl MarkedAtExport { pub fn second(&self) {} }
    pub fn exported(x: u8) -> u8 { x }
}
pub use private::MarkedAtDefinition;
@ pub use private::{MarkedAtExport, exported};
@ pub use std::time::Duration;
pub mod prelude {
    @ pub use crate::Struct;
    pub use crate::{Enum, MarkedAtDefinition};
}
@ pub mod module { pub fn inner() {} }
@ pub const CONSTANT: u8 = 1;
@ pub fn function(x: u8) -> u8 { x }
#[derive(Clone, Copy)]
pub struct Struct { @ pub field: u8 }
impl Struct { @ pub fn method(&self) {} }
@ pub enum Enum { @ Variant }
pub trait Trait { @ fn provided(&self) {} }
"""
HIDDEN = LIBRARY.replace("@", "#[doc(hidden)]")


class Api(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.root = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        shutil.copytree(CI, cls.root / ".ci")
        shutil.copy(CI.parent / "rust-toolchain.toml", cls.root)
        (cls.root / "conformance/api").mkdir(parents=True)
        (cls.root / "crates/sample/src").mkdir(parents=True)
        (cls.root / "Cargo.toml").write_text('[workspace]\nresolver = "3"\nmembers = ["crates/sample"]\n')
        (cls.root / "crates/sample/Cargo.toml").write_text('[package]\nname = "sample"\nedition = "2024"\n')
        cls.check(LIBRARY.replace("@", ""), "--update").check_returncode()

    @classmethod
    def check(cls, library, *flags):
        (cls.root / "crates/sample/src/lib.rs").write_text(library)
        environment = {**os.environ, "CARGO_TARGET_DIR": "target"}
        command = [sys.executable, cls.root / ".ci/api", *flags]
        return subprocess.run(command, capture_output=True, text=True, env=environment, check=False)

    def test_hiding_changes_nothing(self):
        result = self.check(HIDDEN)
        self.assertEqual(result.returncode, 0, result.stderr)

    def test_deprecating_changes_nothing(self):
        result = self.check(LIBRARY.replace("@", '#[deprecated(note = "use another")]'))
        self.assertEqual(result.returncode, 0, result.stderr)

    def test_a_hidden_item_cannot_be_removed_or_changed(self):
        library = HIDDEN.replace("u8", "u16")
        renamed = ["first", "second", "inner", "method", "Variant", "provided"]
        for name in renamed:
            library = library.replace(name, name + "2")
        result = self.check(library, "--update")
        self.assertEqual(result.returncode, 1)
        gone = result.stderr.partition("These are gone or changed")[2]
        for name in [*renamed, "exported", "CONSTANT", "function", "field"]:
            self.assertIn(name, gone, result.stderr)


if __name__ == "__main__":
    unittest.main()
