"""Where the cache lives, and how files are written so that none is ever left half done."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from dcv.errors import DataError

_REFUSALS = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.EPERM}
_REFUSALS |= {errno.ENOTDIR, errno.EISDIR, errno.EEXIST}  # a file or a folder is in the way


def cache_directory() -> Path:
    """Return `$DCV_CACHE_DIR`, or else the platform's user cache."""
    chosen = os.environ.get("DCV_CACHE_DIR") or platformdirs.user_cache_dir("dcv")
    return Path(chosen).expanduser().absolute()


@contextmanager
def writing(path: Path | None = None) -> Iterator[None]:
    """Raise a DataError if the block cannot write `path`, or files that a library names itself."""
    try:
        yield
    except OSError as error:
        if path is None and error.errno not in _REFUSALS:
            raise
        place = Path(path or error.filename or "the files of this run")
        cached = place.is_relative_to(cache_directory())
        advice = "set DCV_CACHE_DIR to another folder" if cached else "choose another place"
        cause = error.strerror or error
        raise DataError(f"Cannot write {place}: {cause}. Correct that, or {advice}.") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once the block has written it.

    Raises:
        DataError: if the disk is full or the place cannot be written. `path` is then as it was.
    """
    partial = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
