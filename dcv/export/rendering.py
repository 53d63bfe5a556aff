"""Fill in the templates of this package, so that what a case or a checkpoint holds stays data."""

import math
import re
from collections.abc import Iterable

import jinja2

from dcv.errors import ControlError


def rendered(template: str, /, **values: object) -> str:
    """Fill in a template. Markup is escaped. In C, a value must pass one of our filters."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dcv.export"),
        keep_trailing_newline=True,
        autoescape=jinja2.select_autoescape(["xml.jinja", "html.jinja"]),
    )
    templates.filters |= {
        "literal": _literal,
        "number": _number,
        "array": _array,
        "comment": _comment,
    }
    return templates.get_template(f"{template}.jinja").render(values)


def printable(text: str) -> str:
    """Put spaces in the place of control characters, which markup cannot hold even escaped."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def _literal(text: str) -> str:
    """Quote text for C with all but letters and digits escaped, so that it can never be code."""
    encoded = text.encode(errors="replace")
    escaped = re.sub(rb"[^\w .-]", lambda match: b"\\%03o" % match[0][0], encoded)
    return f'"{escaped.decode()}"'


def _comment(text: str) -> str:
    """Keep only characters that can neither end a C comment nor join lines."""
    return re.sub(r"[^\w .,:;%()\[\]'=+-]", "_", text, flags=re.ASCII)


def _array(values: Iterable[float]) -> str:
    """Write an initialiser for C, in which a value may be infinite or NaN."""
    written = (repr(float(value)) for value in values)
    return "{" + ", ".join(written).replace("inf", "INFINITY").replace("nan", "NAN") + "}"


def _number(value: float) -> str:
    if not math.isfinite(value):
        raise ControlError(f"This controller has {value} where an export needs a finite number.")
    return repr(float(value))
