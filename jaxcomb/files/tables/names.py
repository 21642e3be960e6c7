"""Match the names in a table to the labels of an arm set's items."""

import itertools
import re
import warnings
from collections.abc import Mapping, Sequence

from jaxcomb.arms.graphs import distinct
from jaxcomb.files.text.source import some
from jaxcomb.files.text.words import DATE, fold

_LINK = re.compile(r" ?(?:<?-+>?|[–—→↔,]) ?")
_SERIAL = re.compile(r"(\D*)(\d{1,9})")
_MEND = "Mend the names, or give by_name=False to take the values in the file's order."


def match_names(names: Sequence[str], items: Sequence[object], where: str) -> list[int] | None:
    """For each item, the position of its name; None if either side has no real names."""
    labels = [str(item) for item in items]
    if (order := _find_order(names, labels, where)) is not None:
        return order
    given, wanted = _respelled(names, labels)
    shared = set(given) & set(wanted)
    numbered = _by_serial_number(names)
    if numbered is not None and (not shared or all(label.isdigit() for label in labels)):
        return numbered
    links = _are_links(labels) and _are_links(names)
    left, _, right = zip(*(name.rpartition("-") for name in given), strict=True)
    are_edges = links and not (_are_names(names) and set(left).isdisjoint(right))
    if not (shared or are_edges or (_are_names(labels) and _are_names(names))):
        if links or _are_names(labels):
            _warn(f"{where}: {some(names)} were taken for {some(labels)}.")
        return None
    lacking = [label for label, key in zip(labels, wanted, strict=True) if key not in shared]
    spare = [name for name, key in zip(names, given, strict=True) if key not in shared]
    raise ValueError(
        f"{where}: its names do not match the items'. Items with no value: {some(lacking)}. "
        f"Names that are no item, or are repeated: {some(spare)}. {_MEND}"
    )


def row_names(
    rows: Sequence[str] | None, keys: Mapping[str, list[str]], items: Sequence[object], where: str
) -> Sequence[str] | None:
    """Return the names by which to match a table's rows to the items.

    `keys` holds the columns that might give them. Two of those are used if their pairs spell the
    items, as a source and a target do. One is used if it numbers the rows in another order.
    Otherwise the answer is the table's own `rows`.
    """
    labels, doubts = [str(item) for item in items], []
    are_pairs = _are_links(labels) and not (rows and _are_links(rows))
    for first, second in reversed(list(itertools.pairwise(keys if are_pairs else ()))):
        left, right = (keys[title][: len(rows) if rows else None] for title in (first, second))
        pairs = list(map("-".join, zip(left, right, strict=True)))
        if _find_order(pairs, labels, where):
            return pairs
        doubts.append(f"{where}: {first} and {second} do not name the items ({some(labels)}).")
        # Edges share nodes, and the pairs of a matching repeat on both sides.
        is_woven = set(left) & set(right) or max(len(set(left)), len(set(right))) < len(pairs)
        if is_woven and len(set(rows or ())) < len(set(pairs)) == len(pairs):
            raise ValueError(f"{doubts[-1]} {_MEND}")
    if doubts and (not rows or len(keys) > 2):
        _warn(f"{doubts[0]} {_MEND}")
    for title, cells in () if rows or doubts else keys.items():
        order = _pair_off(cells, labels) or _by_serial_number(cells) or []
        if len(order) > 2 and order != sorted(order):
            _warn(f"{where}: {title} was read as the items' numbers. Give labels= to settle it.")
            return cells
    return rows


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def _find_order(names: Sequence[str], labels: Sequence[str], where: str) -> list[int] | None:
    """For each label, the position of its name, if every name is that of one item."""
    order = _pair_off(names, labels)
    # Release 0.1 left the #2 out of a node's name, and numbered the items that then looked alike.
    bare = distinct([re.sub(r"#\d+(?=-|$)", "", label) for label in labels])
    may_be_former = bare != tuple(labels) and not any(re.search(r"#\d+-", name) for name in names)
    former = _pair_off(names, bare) if may_be_former else None
    if order and former and order != former and order != sorted(order):
        is_former = former == sorted(former)
        taken = "edge between a and b" if is_former else "node called b"
        cause = f"in a name like 'a-b#2', the #2 was read as the second {taken}, but may be either."
        _warn(f"{where}: {cause} List the values in the order of the items to settle it.")
        return former if is_former else order
    return order or former or _as_grid(names, labels, where)


def _pair_off(names: Sequence[str], labels: Sequence[str]) -> list[int] | None:
    """Parallel edges are ``a-b`` and ``a-b#2``; a file may also just give ``a-b`` twice."""
    if len(names) != len(labels):
        return None
    given, wanted = distinct(names), distinct(labels)
    if set(given) != set(wanted):
        given, wanted = _respelled(names, labels)
    positions = {name: i for i, name in enumerate(given)}
    return [positions[label] for label in wanted] if positions.keys() == set(wanted) else None


def _respelled(names: Sequence[str], labels: Sequence[str]) -> tuple[tuple[str, ...], ...]:
    """Read ``B -> a`` as the item ``a-b``, unless the items themselves tell the two apart."""
    wanted = distinct([_plain(label) for label in labels])
    turned = {other: label for label in wanted for other in _reversals(label) if other != label}
    if not turned.keys().isdisjoint(wanted):
        turned = {}
    parts = (label.rpartition("#") for label in wanted if turned)
    repeats = {f"{o}#{n}": f"{stem}#{n}" for stem, _, n in parts for o in _reversals(stem)}
    turned = repeats | turned | {label: label for label in wanted}
    return distinct([turned.get(name, name) for name in map(_plain, names)]), wanted


def _plain(name: str) -> str:
    """One spelling for ``A-B``, ``a -> b`` and ``(a, b)``."""
    inner = re.fullmatch(r"\((?![^()]*+\).)(.*)\)", text := fold(name))
    return _LINK.sub("-", inner[1] if inner else text).removesuffix("#1")


def _reversals(name: str) -> list[str]:
    """A node's own name may hold hyphens, so any of them may be the link."""
    return [f"{name[i + 1 :]}-{name[:i]}" for i, letter in enumerate(name[:500]) if letter == "-"]


def sides(pairs: Sequence[object]) -> tuple[list[str], list[str]] | None:
    """The rows and the columns, if the names ``row-column`` hold each of their pairs once."""
    parts = [str(pair).rpartition("-") for pair in pairs]
    rows, columns = (list(dict.fromkeys(part[i] for part in parts)) for i in (0, 2))
    is_full = len(rows) * len(columns) == len(set(parts)) == len(parts) and all(rows)
    return (rows, columns) if is_full else None


def _as_grid(names: Sequence[str], labels: Sequence[str], where: str) -> list[int] | None:
    """Match the names of a matching's pairs to its items, the rows and the columns separately.

    A file may count either side from 1, or give it names, where our labels count from 0.
    """
    names = [_plain(name) for name in names]
    given, wanted = sides(names), sides(labels)
    if not (given and wanted) or list(map(len, given)) != list(map(len, wanted)):
        return None
    if min(map(len, given)) < 2 or wanted[1] != list(map(str, range(len(wanted[1])))):
        return None
    for side, ours in zip(given, wanted, strict=True):
        if order := match_names(side, ours, where):
            side[:] = [side[i] for i in order]
        else:
            _warn(f"{where}: {some(side)} were taken for {some(ours)}.")
    renamed = dict(zip(itertools.product(*given), itertools.product(*wanted), strict=True))
    return _pair_off(["-".join(renamed[name.rpartition("-")[::2]]) for name in names], labels)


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


def _are_links(names: Sequence[str]) -> bool:
    """Whether each name is a pair, such as ``10-20``."""
    return all(_LINK.search(name, 1) and not DATE.match(name) for name in names)
