"""Size limits, checked before a file is parsed or unpacked into memory."""

import struct
import zlib
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile

from dcv.errors import DataError

MAX_BYTES = 512_000_000
MAX_ROWS = 5_000_000

_MAT_HEADER = 128  # bytes
_MAT_COMPRESSED = 15  # the type of a compressed element
_CHUNK = 1 << 14  # bytes, which zlib expands to 17 MB at most


def check_bytes(size: int, source: Path) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"{source} holds more than the limit of {MAX_BYTES // 10**6} MB, counted unpacked. "
            "Save only the columns and rows that you need."
        )


def check_rows(count: int, source: Path | str) -> None:
    if count > MAX_ROWS:
        raise DataError(f"{source} has more than the limit of {MAX_ROWS:,} rows. Use fewer.")


def check_zip(path: Path) -> None:
    """Refuse an xlsx or npz file that unpacks beyond the limit, or beyond what it declares."""
    with ZipFile(path) as archive:
        members = archive.infolist()
        check_bytes(sum(member.file_size for member in members), path)
        if any(member.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for member in members):
            raise BadZipFile("its compression is not deflate")
        if damaged := archive.testzip():
            raise BadZipFile(f"its part {damaged!r} is damaged")


def check_mat(path: Path) -> None:
    """Refuse a version 5 to 7 MAT-file that unpacks beyond the limit, which it does not declare."""
    total = 0
    with path.open("rb") as file:
        order = "<" if file.read(_MAT_HEADER).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            stream = zlib.decompressobj()
            while chunk := file.read(min(size, _CHUNK)):
                size -= len(chunk)
                total += len(stream.decompress(chunk) if kind == _MAT_COMPRESSED else chunk)
                check_bytes(total, path)
