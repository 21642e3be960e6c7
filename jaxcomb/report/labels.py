"""Users' labels and grid values as text. It is apart from the plots, which are slow to import."""

import contextlib
import contextvars
import re
from collections.abc import Iterator
from typing import Any

_math = contextvars.ContextVar("math", default=False)


@contextlib.contextmanager
def with_math(is_on: bool) -> Iterator[None]:
    """Within this, what a label has between two $ is mathematics."""
    token = _math.set(is_on)
    try:
        yield
    finally:
        _math.reset(token)


def printable(value: Any) -> str:
    """Text with no control characters."""
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return "".join(c if c.isprintable() else " " for c in text)


def stretches(value: Any) -> Iterator[tuple[str, bool]]:
    """A label in pieces, each with whether it is mathematics. What does not parse is text."""
    for number, piece in enumerate(re.split(r"(\$[^$]+\$)", printable(value))):
        yield piece, bool(number % 2) and _math.get() and _parses(piece)


def _parses(formula: str) -> bool:
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(formula)
    except (ValueError, RecursionError):
        return False
    return not re.search(r"[&#%]|\^\^", formula)  # TeX, unlike matplotlib, gives these a meaning.


def literal(value: Any) -> str:
    """Text that matplotlib will read as mathematics only where it is meant to."""
    return "".join(
        text if is_math else text.replace("$", r"\$") for text, is_math in stretches(value)
    )


def describe(point: dict[str, Any]) -> str:
    return ", ".join(f"{axis} = {printable(value)}" for axis, value in point.items())
