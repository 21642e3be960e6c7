"""Match the names in a table to the labels of an arm set's items."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from jaxcomb.files.text.source import quote
from jaxcomb.files.text.words import fold

_LINK = re.compile(r" ?(?:<?-+>?|[–—→↔,]) ?")
_REPEAT = re.compile(r"(.*)#(\d{1,9})")
_SERIAL = re.compile(r"(\D*)(\d{1,9})")

_Key = tuple[str, int]


def match_names(names: Sequence[str], items: Sequence[object], where: str) -> list[int] | None:
    """For each item, the position of its name; None if either side has no real names."""
    labels = [str(item) for item in items]
    for spelling in (str, _plain):
        given, wanted = _keys(names, spelling), _keys(labels, spelling)
        if spelling is _plain:
            given = _turned_to_fit(given, wanted)
        positions = {key: i for i, key in enumerate(given)}
        if len(positions) == len(given) == len(wanted) and positions.keys() == set(wanted):
            return [positions[key] for key in wanted]
    shared = positions.keys() & set(wanted)
    numbered = _by_serial_number(names)
    if numbered is not None and (not shared or all(label.isdigit() for label in labels)):
        return numbered
    if not shared and not (_are_names(labels) and _are_names(names)):
        return None
    lacking = [label for label, key in zip(labels, wanted, strict=True) if key not in shared]
    spare = [n for i, n in enumerate(names) if given[i] not in shared or positions[given[i]] != i]
    raise ValueError(
        f"{where}: its names do not match the items'. Items with no value: {_some(lacking)}. "
        f"Names that are no item, or are repeated: {_some(spare)}. "
        "Mend the names, or give by_name=False to take the values in the file's order."
    )


def _plain(name: str) -> str:
    """One spelling for ``A-B``, ``a -> b`` and ``(a, b)``."""
    return _LINK.sub("-", fold(name).strip("()"))


def _keys(names: Sequence[str], spelling: Callable[[str], str]) -> list[_Key]:
    """Parallel edges are ``a-b`` and ``a-b#2``; a file may also just give ``a-b`` twice."""
    keys, seen = [], Counter[str]()
    for name in map(spelling, names):
        repeat = _REPEAT.fullmatch(name)
        seen[name] += 1
        keys.append((repeat[1], int(repeat[2])) if repeat else (name, seen[name]))
    return keys


def _turned_to_fit(given: list[_Key], wanted: list[_Key]) -> list[_Key]:
    """Read ``b-a`` as the item ``a-b``, unless the items themselves tell the two apart."""
    stems = {stem for stem, _ in wanted}
    turned = {other: stem for stem in stems for other in _reversals(stem) if other != stem}
    if not stems.isdisjoint(turned):
        return given
    names = [turned.get(stem, stem) for stem, _ in given]
    if len({(name, count) for name, (_, count) in zip(names, given, strict=True)}) < len(given):
        return _keys(names, str)  # parallel edges, given once each way
    return [(name, count) for name, (_, count) in zip(names, given, strict=True)]


def _reversals(name: str) -> list[str]:
    """A node's own name may hold hyphens, so any of them may be the link."""
    return [f"{name[i + 1 :]}-{name[:i]}" for i, letter in enumerate(name[:500]) if letter == "-"]


def _by_serial_number(names: Sequence[str]) -> list[int] | None:
    """The order of names that only count from 0 or 1, such as ``item 2, item 1, item 3``."""
    matches = [_SERIAL.fullmatch(fold(name)) for name in names]
    if not all(matches) or len({match[1] for match in matches if match}) != 1:
        return None
    numbers = [int(match[2]) for match in matches if match]
    first = min(numbers)
    if first > 1 or sorted(numbers) != list(range(first, first + len(numbers))):
        return None
    return sorted(range(len(numbers)), key=numbers.__getitem__)


def _are_names(names: Sequence[str]) -> bool:
    return any(letter.isalpha() for name in names for letter in name)


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - 4:,} more" if len(names) > 4 else ""
    return ", ".join(map(quote, names[:4])) + more if names else "none"
