"""table.tex: the ranking as a booktabs table, which needs no other package."""

import re
import unicodedata

from jaxcomb.report.labels import stretches
from jaxcomb.report.ranking import Ranking

_SIGNS = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After \\, these two would be read as its options.
    "*": "{*}",
    "`": r"\`{}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


def table_tex(ranking: Ranking) -> str:
    names, numbers = ranking.names, len(ranking.headings) - ranking.names

    def line(cells: list[str], signed: bool = True) -> str:
        texts = list(map(escape, cells))
        texts[names:] = [re.sub(r"^-(?=\d)", "$-$", t) if signed else t for t in texts[names:]]
        return " & ".join(texts) + r" \\"

    groups = ["\n".join(map(line, group)) for group in ranking.groups]
    between = "\n\\addlinespace\n" if len(ranking.groups[0]) > 1 else "\n"
    lines = [
        f"% {escape(ranking.caption)}",
        r"% Needs \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{{'l' * names}{'r' * numbers}}}",
        r"\toprule",
        line(ranking.headings, signed=False),
        r"\midrule",
        between.join(groups),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def escape(label: str) -> str:
    """ASCII that TeX prints as the label, and never obeys."""
    return "".join(
        text if is_math and text.isascii() else "".join(map(_character, text)).replace("--", "-{}-")
        for text, is_math in stretches(label)
    )


def _character(character: str) -> str:
    if character in _SIGNS or character.isascii():
        return _SIGNS.get(character, character)
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.title() if character.isupper() else name}$"
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"(U+{ord(character):04X})"  # pdfLaTeX would stop at it.
