"""Users' labels and grid values as text. It is apart from the plots, which are slow to import."""

from typing import Any


def printable(value: Any) -> str:
    """Text with no control characters."""
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return "".join(c if c.isprintable() else " " for c in text)


def literal(value: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable(value).replace("$", r"\$")


def describe(point: dict[str, Any]) -> str:
    return ", ".join(f"{axis} = {printable(value)}" for axis, value in point.items())
