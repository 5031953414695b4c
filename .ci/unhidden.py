"""Makes a copy of the workspace in which no item is hidden from the docs.

rustdoc's own --document-hidden-items is no use here: it drops the pages of items that are
re-exported from a private module, as most of ours are.
"""

import re
import shutil
from pathlib import Path

# Cargo tells a workspace's compiled crates apart by their path within it. This folder keeps it from
# taking the copies for the originals.
FOLDER = "unhidden"
NOT_SOURCE = shutil.ignore_patterns(".*", "fuzz", "node_modules", "target")


def copy_workspace(destination: Path) -> Path:
    """Copies the workspace in the current folder, and returns the path of the copy's manifest."""
    shutil.rmtree(destination, ignore_errors=True)
    sources = destination / FOLDER
    shutil.copytree(".", sources, ignore=NOT_SOURCE, copy_function=shutil.copy)
    for file in sources.rglob("*.rs"):
        file.write_bytes(file.read_bytes().replace(b"doc(hidden)", b"allow(missing_docs)"))

    for file in sources.glob("Cargo.*"):
        file.rename(destination / file.name)
    manifest = destination / "Cargo.toml"
    manifest.write_text(re.sub(r'"(crates|conformance)', rf'"{FOLDER}/\1', manifest.read_text()))
    return manifest
