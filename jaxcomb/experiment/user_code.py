"""Users' own classes, named as "package.module:Class"."""

import ast
import importlib
import sys
import threading
from pathlib import Path

from jaxcomb.experiment.inputs import digest

# The modules that were imported from beside an experiment file: name -> (file, its content).
_imported: dict[str, tuple[Path, bytes]] = {}
_named: set[str] = set()  # the modules that experiment files have named
_lock = threading.Lock()


def import_class(reference: str, folder: Path) -> type:
    """Import a class, looking in `folder` first."""
    module_name, _, class_name = (text.strip() for text in reference.partition(":"))
    with _lock:
        _named.add(module_name)
        _forget_stale(folder)
        known = set(sys.modules)
        sys.path.insert(0, str(folder))
        importlib.invalidate_caches()
        try:
            module = importlib.import_module(module_name)
        except Exception as error:
            raise ValueError(
                f"cannot import {module_name!r} ({type(error).__name__}: {error}). It must be "
                f"installed, or lie in {folder}."
            ) from error
        finally:
            sys.path.remove(str(folder))
            _remember(set(sys.modules) - known, folder)
    if not isinstance(found := getattr(module, class_name, None), type):
        raise ValueError(f"{module.__file__} has no class {class_name!r}.")
    return found


def is_users(module: str) -> bool:
    """Whether an experiment file brought this module in."""
    return module in _named and module.partition(".")[0] != "jaxcomb"


def sources(folder: Path) -> dict[str, bytes]:
    """The modules imported from `folder`, by relative path, for workers that cannot see it."""
    return {
        path.relative_to(folder).as_posix(): content
        for path, content in _imported.values()
        if path.is_relative_to(folder)
    }


def imported() -> dict[str, tuple[Path, bytes]]:
    return dict(_imported)


def adopt(modules: dict[str, tuple[Path, bytes]]) -> None:
    """Count as our own what another process has `imported`, so that `sources` gives it."""
    _imported.update(modules)


def _remember(names: set[str], folder: Path) -> None:
    for name in names:
        path = Path(getattr(sys.modules[name], "__file__", None) or "")
        # A virtual environment may lie in the folder too, so being under it is not enough.
        home = folder.joinpath(*name.split("."))
        if path in (home.with_suffix(".py"), home / "__init__.py"):
            _imported[name] = (path, path.read_bytes())


def _forget_stale(folder: Path) -> None:
    """Forget users' modules if any has been edited or came from another folder.

    A notebook or a Dask worker lives through edits and through other experiments, and Python would
    otherwise go on using the first import.
    """
    if not all(
        path.is_relative_to(folder) and path.is_file() and path.read_bytes() == content
        for path, content in _imported.values()
    ):
        for name in _imported:
            sys.modules.pop(name, None)
        _imported.clear()


def fingerprint(cls: type) -> str:
    """A digest of the class, its bases, and what they use from their own modules.

    Comments, layout and the modules' other classes do not count, so that mending one policy does
    not put the results of its neighbours in doubt.
    """
    own = [base for base in cls.__mro__ if base.__module__.split(".")[0] != "jaxcomb"]
    return digest([_definitions(base) for base in own if base.__module__ not in _STANDARD])


_STANDARD = sys.stdlib_module_names


def _definitions(cls: type) -> list[str]:
    try:
        statements = ast.parse(Path(sys.modules[cls.__module__].__file__ or "").read_bytes()).body
    except (OSError, AttributeError, KeyError, SyntaxError):
        return [cls.__qualname__]  # It has no source file, as in a notebook.
    needed, used = {cls.__name__}, list[ast.stmt]()
    while len(found := [node for node in statements if _defines(node) & needed]) > len(used):
        used = found
        needed.update(n.id for node in used for n in ast.walk(node) if isinstance(n, ast.Name))
    return [ast.unparse(node) for node in used]


def _defines(node: ast.stmt) -> set[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return {node.name}
    return {name for inner in ast.walk(node) for name in _changes(inner)}


def _changes(node: ast.AST) -> list[str]:
    """Return the name that this part of a statement defines or assigns to, as in ``C["a"] = 1``."""
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return [node.name]
    if not isinstance(getattr(node, "ctx", None), ast.Store):
        return []
    while isinstance(node, ast.Subscript | ast.Attribute):
        node = node.value
    return [node.id] if isinstance(node, ast.Name) else []
