"""Which release this is."""

import functools
import hashlib
from pathlib import Path

__version__ = "0.1.0"


@functools.cache
def identity() -> str:
    """The version and a digest of the source, as two checkouts can share a version number."""
    package = Path(__file__).parent
    sources = sorted(package.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in sources))
    return f"{__version__}+{digest.hexdigest()[:8]}"
