"""Every public name is documented in full, and its example gives the output that it shows."""

import doctest
import inspect
import re
from functools import cached_property

import matplotlib.pyplot as plt
import pytest

import jaxcomb as jc


def exported(module):
    """Yield the functions and classes in a module's `__all__`, and in those of its modules."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(value)
        else:
            yield f"{module.__name__}.{name}", value


PUBLIC = dict(exported(jc))
every_name = pytest.mark.parametrize("name", PUBLIC)


def section(docstring, title):
    """Return the indented lines under a heading such as "Args:", or an empty string."""
    found = re.search(rf"^{title}:\n((?: {{4}}.*\n|\n)+)", inspect.cleandoc(docstring) + "\n", re.M)
    return found[1] if found else ""


def entries(docstring, title):
    return re.findall(r"^ {4}\*{0,2}(\w+):", section(docstring, title), re.M)


@every_name
def test_has_an_example_with_an_output(name):
    examples = doctest.DocTestParser().get_examples(section(PUBLIC[name].__doc__, "Example"))
    assert any(example.want for example in examples)


@every_name
def test_documents_its_parameters_and_no_others(name):
    value = PUBLIC[name]
    title = "Attributes" if value is jc.Result else "Args"  # users read a Result, and build none
    assert sorted(entries(value.__doc__, title)) == sorted(inspect.signature(value).parameters)


@pytest.mark.parametrize("name", [name for name in PUBLIC if not inspect.isclass(PUBLIC[name])])
def test_documents_its_result(name):
    returns_nothing = inspect.signature(PUBLIC[name]).return_annotation is None
    assert section(PUBLIC[name].__doc__, "Raises" if returns_nothing else "Returns")


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_documents_its_methods_and_properties(name):
    """An override may rely on the docstring of the member that it replaces."""
    documented = {}
    for cls in PUBLIC[name].__mro__:
        for key, member in vars(cls).items():
            if inspect.isroutine(member) or isinstance(member, property | cached_property):
                documented[key] = documented.get(key) or member.__doc__
    assert [key for key, text in documented.items() if not (text or key.startswith("_"))] == []


@pytest.mark.slow
@every_name
def test_example(name, empty_folder):
    # It starts with no names defined, so it must work as a reader would paste it.
    names = {"__name__": "__main__"}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    plt.close("all")
    assert not outcome.failed, "".join(report)
