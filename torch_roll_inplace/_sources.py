"""Makes a digest of the C++ sources. setup.py builds it in, and `_library.py` compares it."""

import hashlib
from pathlib import Path

_SUFFIXES = (".cpp", ".cu", ".cuh", ".h")


def digest(root: Path) -> str | None:
    """Return None unless `root` is a checkout of this project."""
    if not (root / "csrc/binding/schemas.cpp").exists():
        return None
    paths = (path for path in (root / "csrc").rglob("*") if path.suffix in _SUFFIXES)
    texts = sorted(path.read_bytes().replace(b"\r", b"") for path in paths)
    return hashlib.sha256(b"".join(texts)).hexdigest()[:16]
