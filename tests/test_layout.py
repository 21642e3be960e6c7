"""The package keeps to the layout that docs/architecture.md describes."""

import ast
import collections
import itertools
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxcomb"
SOURCES = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
TREES = {path: ast.parse(text) for path, text in SOURCES.items()}
INSIDES = re.compile(
    r"jax\.(extend|experimental|_src|interpreters)|custom_batching|custom_vmap|default_backend"
    r"|local_devices|jax\.devices|\.platform\b|\.eqns\b|compiler_options|xla_|XLA_|PJRT_"
    r"|from jax import .*\b(extend|experimental)\b|backend\.tuned"
)


def test_only_the_backend_knows_the_device_or_jaxs_insides():
    knowing = {path.parts[0] for path, text in SOURCES.items() if INSIDES.search(text)}
    assert knowing == {"backend"}


def test_no_two_classes_share_a_name():
    nodes = itertools.chain.from_iterable(map(ast.walk, TREES.values()))
    counts = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_two_modules_differ_by_a_letter():
    names = {part.removesuffix(".py") for path in SOURCES for part in path.parts}
    alike = collections.defaultdict(set)
    for name in names:
        for i in range(len(name) + 1):  # `?` stands for the letter that is added or changed
            alike[f"{name[:i]}?{name[i:]}"].add(name)
            alike[f"{name[:i]}?{name[i + 1 :]}"].add(name)
    assert [sorted(group) for group in alike.values() if len(group) > 1] == []


def test_no_package_uses_anothers_underscore_names():
    defined, used = collections.defaultdict(set), collections.defaultdict(set)
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                (used if isinstance(node.ctx, ast.Load) else defined)[path.parts[0]].add(node.attr)
            elif isinstance(node, ast.alias):
                used[path.parts[0]].add(node.name)
            else:
                defined[path.parts[0]].add(getattr(node, "name", getattr(node, "id", None)))
    allowed = {"_replace", "_asdict", "_fields", "_make"}  # a NamedTuple's
    for package, names in used.items():
        private = {name for name in names if re.match("_[a-zA-Z]", name)}
        assert private - defined[package] - allowed == set(), package
