"""The release number, and a digest that tells apart two checkouts with the same number."""

import functools
import hashlib
from pathlib import Path

VERSION = "0.4.0"


@functools.cache
def code_digest() -> str:
    """Twelve hex digits that change with any source or data file of the package."""
    package = Path(__file__).parent
    digest = hashlib.sha256()
    # Editors and macOS leave hidden files beside the real ones.
    for path in sorted([*package.rglob("[!.]*.py"), *package.rglob("[!.]*.toml")]):
        digest.update(path.relative_to(package).as_posix().encode())
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]
