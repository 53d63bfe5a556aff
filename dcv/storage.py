"""Where the cache lives, and how files are written so that none is ever left half done."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from dcv.errors import DataError


def cache_directory() -> Path:
    """Return `$DCV_CACHE_DIR`, or else the platform's user cache."""
    chosen = os.environ.get("DCV_CACHE_DIR") or platformdirs.user_cache_dir("dcv")
    return Path(chosen).expanduser().absolute()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once the block has written it.

    Raises:
        DataError: if the disk is full or the place cannot be written. `path` is then as it was.
    """
    partial = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from error
