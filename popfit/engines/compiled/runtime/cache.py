"""Machine code on disk, so that a model is compiled once.

A file is renamed into place whole and carries a checksum. So runs can share the folder, and a damaged or unwritable
cache only costs time.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import secrets
from collections.abc import Callable
from pathlib import Path

from popfit.engines.compiled.runtime.machine import Loaded, processor
from popfit.engines.compiling import preparing

PACKAGE = Path(__file__).parents[3]
_loaded: dict[str, Loaded] = {}


def cache_folder() -> Path:
    if chosen := os.environ.get("POPFIT_CACHE"):
        return Path(chosen)
    import platformdirs

    return platformdirs.user_cache_path("popfit")


@functools.cache
def _compiler_version() -> bytes:
    """A digest of what every piece of code depends on: the engines' source, the limits in it, and the processor."""
    sources = [*sorted((PACKAGE / "engines").rglob("*.py")), PACKAGE / "limits.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources) + repr(processor()).encode()).digest()


@functools.cache
def source_digest(*modules: str) -> str:
    """A digest of the folders that hold these modules, for the identity of code that is traced from them."""
    folders = [PACKAGE.parent.joinpath(*module.split(".")).parent for module in modules]
    sources = [path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(sources)).hexdigest()


def machine_code(identity: str, build: Callable[[], bytes]) -> Loaded:
    """The code that `build` makes. `identity` must change whenever that would, other than with the engine itself."""
    with preparing() as announce:
        if identity not in _loaded:
            key = hashlib.sha256(_compiler_version() + identity.encode()).hexdigest()
            path = cache_folder() / f"{key[:40]}.code"
            code = _read(path)
            if code is None:
                announce()
                code = build()
                _write(path, code)
            _loaded[identity] = Loaded(code)
        return _loaded[identity]


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return content[32:] if content[:32] == _checksum(path, content[32:]) else None


def _write(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        staged = path.with_name(f"{secrets.token_hex(8)}.part")  # on Windows, tempfile retries a refusal for hours
        try:
            with open(staged, "xb") as file:
                file.write(_checksum(path, code) + code)
            os.replace(staged, path)
        finally:
            staged.unlink(missing_ok=True)
