"""Fill in the templates of this package, so that what a case or a checkpoint holds stays data."""

import math
import re

import jinja2

from dcv.errors import ControlError


def rendered(template: str, /, **values: object) -> str:
    """Fill in a template. Markup is escaped. In C, a value must pass `literal` or `number`."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dcv.export"),
        keep_trailing_newline=True,
        autoescape=jinja2.select_autoescape(["xml.jinja", "html.jinja"]),
    )
    templates.filters |= {"literal": _literal, "number": _number}
    return templates.get_template(f"{template}.jinja").render(values)


def printable(text: str) -> str:
    """Put spaces in the place of control characters, which markup cannot hold even escaped."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def _literal(text: str) -> str:
    """Quote text for C with all but letters and digits escaped, so that it can never be code."""
    encoded = text.encode(errors="replace")
    escaped = re.sub(rb"[^\w .-]", lambda match: b"\\%03o" % match[0][0], encoded)
    return f'"{escaped.decode()}"'


def _number(value: float) -> str:
    if not math.isfinite(value):
        raise ControlError(f"This controller has {value} where an export needs a finite number.")
    return repr(float(value))
