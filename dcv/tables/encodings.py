"""The encoding of a text file, taken from its bytes where they tell and never guessed where not."""

import codecs
import io
import re
from collections.abc import Mapping, Sequence
from itertools import product

from dcv.errors import DataError
from dcv.tables.table import Origin

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"),
    *("cp850", "cp437", "mac-roman", "gb18030", "cp932", "cp949", "cp950"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ESCAPE = "surrogateescape"
_STRAY = re.compile(r"[\ud800-\udfff]")  # as bytes that do not decode are kept
_UNIT_SIGNS = re.compile(r"([\x00-\x7f°µμ·€‰℃]|(?<=[a-z])[²³])*")


def possible_encodings(data: bytes, given: str | None, source: str) -> list[str]:
    """Return the one encoding that is marked, given or evident, or else all, the likeliest first.

    Bytes that do not decode rule nothing out, as they may lie in a column that is not read.
    """
    if data.startswith(_WORKBOOKS):
        raise DataError(f"{source} is a workbook or an archive, not text. Save it as xlsx or CSV.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), given)
    even, odd = data[:1000:2].count(0), data[1:1000:2].count(0)
    if encoding is None and 10 * abs(even - odd) > len(data[:1000]):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding is None and _decoded(data, "utf-8") is None:
        pages = sorted(_CODE_PAGES, key=lambda page: _decoded(data, page) is None)
        return ["utf-8", *pages] if _mostly_utf8(data) else [*pages, "utf-8"]
    try:
        return [codecs.lookup(encoding or "utf-8").name]
    except LookupError:
        raise DataError(f"{source}: encoding={given!r} is unknown. Try 'cp1252'.") from None


def text_lines(data: bytes, encoding: str) -> io.TextIOWrapper:
    """Return the lines of a file, with bytes that do not decode as lone surrogates."""
    errors = "surrogatepass" if encoding.startswith(("utf-16", "utf-32")) else _ESCAPE
    return io.TextIOWrapper(io.BytesIO(data), encoding, errors, newline="")


def _is_whole(text: str) -> bool:
    return not _STRAY.search(text)


def check_labels(labels: Sequence[str], name: str, origin: Origin) -> None:
    """Refuse a stray byte among labels in UTF-8, since it would make two labels of one."""
    text = "".join(set(labels))
    if not _is_whole(text) and _mostly_utf8(_STRAY.sub("\udcff", text).encode(errors=_ESCAPE)):
        row = next(row for row, label in enumerate(labels) if not _is_whole(label))
        raise DataError(
            f"{origin.where(row, name)} has bytes that are not text. Correct the cell, or give "
            "the right encoding=."
        )


def choose_encoding(units: Mapping[str, Mapping[str, str]], data: bytes, source: str) -> str:
    """Return the likeliest encoding, given the units as each of those that fit reads them.

    Labels need no such care: they only tell rows apart, which every code page does alike.

    Raises:
        DataError: if the encodings differ on a unit, and nothing tells which is right.
    """
    texts = {encoding: "".join(read.values()) for encoding, read in units.items()}
    whole = [encoding for encoding in texts if _is_whole(texts[encoding])]
    if not whole:
        raise DataError(f"{source} has a unit that is not text. Give the right encoding=.")
    # Units that read as °C and m³ do are evidence, and few other bytes pass as UTF-8.
    likely = [encoding for encoding in whole if _UNIT_SIGNS.fullmatch(texts[encoding])]
    likely = likely or (["utf-8"] if "utf-8" in whole else whole)
    if len({texts[encoding] for encoding in likely}) > 1:
        likely = [e for e in likely if _decoded(data, e) is not None] or likely
    used, *others = likely
    for (name, unit), other in product(units[used].items(), others):
        if (rival := units[other][name]) != unit:
            raise DataError(
                f"{source}, unit of column {name!r}: the text is {unit!r} with encoding={used!r} "
                f"and {rival!r} with encoding={other!r}. Give the encoding, or save it as UTF-8."
            )
    return used


def _mostly_utf8(data: bytes) -> bool:
    """Tell UTF-8, even with a stray byte, from a code page, few of whose letters pass as UTF-8."""
    text = data.decode("utf-8", "ignore")
    letters = len(text) - len(text.encode("ascii", "ignore"))
    return letters >= len(data) - len(text.encode())


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None
