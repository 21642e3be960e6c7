"""DIMACS colouring files: ``p edge NODES EDGES``, then ``e U V`` with nodes from 1."""

import re

from jaxcomb.files import limits
from jaxcomb.files.graphs.draft import Draft, Edge
from jaxcomb.files.text.decoding import Text
from jaxcomb.files.text.source import quote

PROBLEM = re.compile(
    r"^[ \t]*p[ \t]+(?:edges?|col)[ \t]+(\d{1,18})[ \t]+(\d{1,18})\s*$", re.I | re.M
)
_ENTRY = re.compile(r"(?:e\s+(\d{1,18})|n)\s+(\d{1,18})(?:\s+(-?\d+(?:\.\d+)?))?", re.I)


def read_dimacs(text: Text) -> Draft:
    source, draft = text.source, Draft(text.source)
    promised = None
    for number, line in enumerate(map(str.strip, text.lines()), 1):
        if not line or line[0] in "cC#":
            continue
        if promised is None and (problem := PROBLEM.match(line)):
            limits.check(int(problem[1]), limits.NODES, "nodes", source.name)
            draft.nodes = {node: {} for node in range(1, int(problem[1]) + 1)}
            promised = int(problem[2])
        elif promised is not None and (entry := _ENTRY.fullmatch(line)):
            weight = {"weight": float(entry[3])} if entry[3] else {}
            if entry[1]:
                draft.add_edge(Edge(int(entry[1]), int(entry[2]), weight, number))
            else:
                draft.nodes.get(int(entry[2]), {}).update(weight)
        else:
            expected = "p edge NODES EDGES" if promised is None else "e NODE NODE"
            raise source.error(f"expected '{expected}', but found {quote(line)}.", number)
    # Published files differ on whether a link is listed, and counted, once or twice.
    links = len({frozenset(edge[:2]) for edge in draft.edges})
    if promised not in (None, len(draft.edges), links, 2 * links):
        cause = f"the 'p' line promises {promised} edges, but {len(draft.edges)} follow."
        raise source.error(f"{cause} Is the file cut short?")
    return draft
