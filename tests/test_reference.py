"""The manual's site has every public name and every page, and the citation is up to date."""

import inspect
import pkgutil
import re
from pathlib import Path

import jaxcomb as jc

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
REFERENCE = "".join(page.read_text("utf-8") for page in DOCS.glob("reference/*.md"))


def public_names(module):
    for name in module.__all__:
        if inspect.ismodule(member := getattr(module, name)):
            yield from public_names(member)
        else:
            yield f"{module.__name__}.{name}"


def test_every_public_name_is_in_the_reference():
    assert set(public_names(jc)) - set(re.findall(r"^::: (\S+)$", REFERENCE, re.M)) == set()


def test_every_page_is_in_the_sites_menu():
    menu = re.findall(r"(\S+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.M)
    assert sorted(menu) == sorted(page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md"))


def test_the_citation_names_this_version():
    assert f"\nversion: {jc.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_members_that_the_reference_names_exist():
    """The site would leave a renamed one out without a word."""
    for name, members in re.findall(r"^::: (\S+)\n.*\n +members: \[(.*)\]", REFERENCE, re.M):
        assert set(members.split(", ")) <= set(dir(pkgutil.resolve_name(name))), name
