"""report.html: one file, with no script and nothing to fetch."""

import base64
import json
from html import escape

from jaxcomb.experiment.grid import INSTANCE
from jaxcomb.report.reduce import Summary
from jaxcomb.report.summary import display_rows
from jaxcomb.sweep.manifest import Manifest

_MOST_ROWS = 2000
_MOST_CHARACTERS = 50_000

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: white;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; }
figure { margin: 1.5rem 0; }
img { max-width: 100%; }
figcaption, caption { color: #555; text-align: left; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #ddd; }
th:first-child, td:first-child { text-align: left; }
.scroll, pre { max-height: 40rem; overflow: auto; }
pre { background: #f5f5f5; padding: 1rem; white-space: pre-wrap; }
.missing { border-left: 4px solid #d55e00; padding-left: .8rem; }
</style>
"""


def page(manifest: Manifest, summary: Summary, figures: list[tuple[str, bytes, int]]) -> str:
    """The page. Each figure is its caption, its PNG, and its width in pixels on screen."""
    name, missing = escape(manifest.name), summary.shared.attrs["missing"]
    parts = [_HEAD, f"<title>{name}</title>", f"<h1>{name}</h1>"]
    if missing:
        parts.append(f'<p class="missing">Unfinished. Missing: {escape(missing)}.</p>')
    notes = [*manifest.readings, *summary.shared.attrs["notes"].splitlines()]
    parts += [f"<p>{escape(note)}</p>" for note in notes]
    for caption, png, width in figures:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        parts.append(
            f'<figure><img alt="{escape(caption)}" width="{width}" src="{source}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )
    parts += ["<h2>Table</h2>", _table(summary), "<h2>Experiment</h2>", _experiment(manifest)]
    return "\n".join([*parts, "</html>\n"])


def _table(summary: Summary) -> str:
    headings, rows, caption = display_rows(summary, _MOST_ROWS)
    lines = [_row("th", headings), *(_row("td", row) for row in rows)]
    body = "\n".join([f"<caption>{escape(caption)}.</caption>", *lines])
    return f'<div class="scroll"><table>{body}</table></div>'


def _row(tag: str, cells: list[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"


def _experiment(manifest: Manifest) -> str:
    settings = {"seeds": manifest.seeds, **manifest.experiment}
    policies = settings.pop("policies")
    entries = [*settings.items(), *((f"policies.{i}", p) for i, p in enumerate(policies))]
    entries += [(f"grid: {k}", values) for k, values in manifest.grid.items() if k != INSTANCE]
    entries += [(f"sha256 of {name}", record.sha256) for name, record in manifest.inputs.items()]
    entries += [("random", manifest.random), ("versions", manifest.versions)]
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in entries]
    cut = [
        line if len(line) < _MOST_CHARACTERS else line[:_MOST_CHARACTERS] + "…" for line in lines
    ]
    return "<pre>" + escape("\n".join(cut)) + "</pre>"
