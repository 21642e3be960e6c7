"""Experiment files, and the slips that people make in them."""

import tomllib

import pytest

from jaxcomb.files.toml import read_toml


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("alpha = 0,5  # half", "alpha = 0.5"),
        ("theta = { best = 0,7, rest = 0,5 }", "theta = { best = 0.7, rest = 0.5 }"),
        ("theta = [0,5; 0,25; 1]", "theta = [0.5, 0.25, 1]"),
        ("theta = [70%, 2.5 %]\nrest = 0,7%", "theta = [0.7, 0.025]\nrest = 0.007"),
        ('label = "CUCB\xa00.5"', 'label = "CUCB 0.5"'),
        ("costs = True\ndirected = FALSE", "costs = true\ndirected = false"),
        ("kind\xa0= “cucb”\nlabel = ‘a’", 'kind = "cucb"\nlabel = "a"'),
        (r'file = "data\new\theta.csv"', 'file = "data/new/theta.csv"'),
    ],
)
def test_a_slip_with_one_meaning_is_mended(save, typed, meant):
    assert read_toml(save(typed)) == tomllib.loads(meant)


def test_a_title_is_skipped_but_a_broken_setting_is_not(save):
    with pytest.warns(UserWarning, match="line 2: 'Matchings, May 2024' was read as a title"):
        assert read_toml(save("\nMatchings, May 2024\nseeds = 2")) == {"seeds": 2}
    for line in ("horizon 1000", "horizon: 1000"):
        with pytest.raises(ValueError, match=r"line 1: .*key = value"):
            read_toml(save(f"{line}\nseeds = 2"))


def test_valid_toml_is_left_alone(save):
    text = """
        True = 1  # “quoted”, 5%, a = 0,5
        label = "a\\nb = 0,5 # “x” 5% True [[["
        long = '''it's
        True'''
        sizes = [2,3, 4,5]
        arms = [[0,1], [1,0]]
        inline = {a=1,2=3}
        "env.theta.rest" = [0.3,0.4]
        [False]
    """
    assert read_toml(save(text)) == tomllib.loads(text)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("horizon = 100,000", "like 0.5 or 100_000"),
        ("kind = cucb", "Put text in double quotes"),
        ("My experiment", "start the line with #"),
        ("seeds = 3", "Cannot overwrite"),
        ("theta = [0.5,", "Invalid value"),
    ],
)
def test_a_mistake_is_shown_with_its_line(save, line, message):
    with pytest.raises(ValueError, match=f"data.txt, line 2: .*{message}"):
        read_toml(save(f"seeds = 2\n{line}\n"))
