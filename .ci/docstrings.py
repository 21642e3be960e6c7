"""Prepares the docstrings and signatures for the reference in the manual's site."""

import inspect
import re
import sys
from typing import Any

import griffe


def as_markdown(docstring: str) -> str:
    prose, *examples = re.split(r"^Examples?:$", docstring, maxsplit=1, flags=re.M)
    # Outside code, the star of the paper's M* would begin italics.
    prose = re.sub(r"(`+).*?\1|(?<=\w)\*", lambda m: m[0] if m[1] else r"\*", prose, flags=re.S)
    # Only under the plural heading does griffe take the >>> lines for code.
    return "Examples:".join([prose, *examples])


def constructor(cls: type) -> griffe.Function:
    parameters = [
        griffe.Parameter(
            name,
            kind=griffe.ParameterKind(parameter.kind.description),
            default=None if parameter.default is parameter.empty else repr(parameter.default),
        )
        for name, parameter in inspect.signature(cls.__init__).parameters.items()
    ]
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = as_markdown(obj.docstring.value)

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """A pytree class gets its `__init__` when it is imported, so the source shows none."""
        if any(str(decorator.value) == "pytree" for decorator in cls.decorators):
            imported = griffe.dynamic_import(cls.path, [".", *sys.path])
            cls.set_member("__init__", constructor(imported))
