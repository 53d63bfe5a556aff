"""The encoding of a text file, taken from its bytes where they tell and never guessed where not."""

import codecs
import re
from collections.abc import Mapping, Sequence
from itertools import product

from dcv.errors import DataError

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
_UNIT_SIGNS = re.compile(r"([\x00-\x7f°µμ·€‰℃]|(?<=[a-z])[²³])*")


def possible_encodings(data: bytes, given: str | None, source: str) -> list[str]:
    """Return the one encoding that is marked, given or evident, or else the code pages that fit."""
    if data.startswith(_WORKBOOKS):
        raise DataError(f"{source} is a workbook or an archive, not text. Save it as xlsx or CSV.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), given)
    even, odd = data[:1000:2].count(0), data[1:1000:2].count(0)
    if encoding is None and 10 * (even + odd) > len(data[:1000]):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding is None and not _mostly_utf8(data):
        return [page for page in _CODE_PAGES if _decoded(data, page) is not None]
    encoding = encoding or "utf-8"
    try:
        data.decode(encoding)
    except LookupError:
        raise DataError(f"{source}: encoding={given!r} is unknown. Try 'cp1252'.") from None
    except UnicodeDecodeError as error:
        row = len(f"{error.object[: error.start].decode(encoding, 'replace')}.".splitlines())
        raise DataError(
            f"{source}, row {row} is not {encoding} text. Give the right encoding=, or save the "
            "file again as UTF-8."
        ) from None
    return [encoding]


def spells_units(units: Mapping[str, str]) -> bool:
    """Tell whether units read as °C and m³ do, which is evidence for the code page."""
    return all(map(_UNIT_SIGNS.fullmatch, units.values()))


def check_agreement(units: Mapping[str, str], encodings: Sequence[str], source: str) -> None:
    """Refuse units, read with the first encoding, that another would read differently.

    Labels need no such check: they only tell rows apart, which every code page does alike.
    """
    used, *others = encodings
    for (name, unit), other in product(units.items(), others):
        if (rival := _decoded(unit.encode(used), other)) not in (unit, None):
            raise DataError(
                f"{source}, unit of column {name!r}: the text is {unit!r} with encoding={used!r} "
                f"and {rival!r} with encoding={other!r}. Give the encoding, or save it as UTF-8."
            )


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
