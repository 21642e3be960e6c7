"""Write a sweep's summary, figures and page into its folder."""

import io
import re
from collections.abc import Iterator

import matplotlib as mpl
from matplotlib.figure import Figure

from jaxcomb.report import curves, style
from jaxcomb.report.grid_plots import grid_figures
from jaxcomb.report.page import page
from jaxcomb.report.reduce import Summary, summarise
from jaxcomb.report.summary import settings_csv, summary_csv
from jaxcomb.sweep.durable import replacing, write_bytes
from jaxcomb.sweep.manifest import DIAGNOSTIC
from jaxcomb.sweep.store import Store

# Journals refuse Type 3 fonts, and TeX would read a user's label as commands.
_SETTINGS = {"pdf.fonttype": 42, "text.usetex": False, "text.parse_math": True}


def write_report(store: Store) -> Summary:
    """Write the tables, each figure as PNG and PDF, and report.html. Return the summary."""
    summary = summarise(store)
    for name, table in (("summary.csv", summary_csv), ("settings.csv", settings_csv)):
        with replacing(store.folder / name) as path, path.open("wb") as file:
            file.writelines(text.encode() for text in table(summary))
    shown = []
    with mpl.rc_context(_SETTINGS):  # type: ignore[arg-type]
        for name, caption, figure in _figures(summary):
            png, pdf = io.BytesIO(), io.BytesIO()
            figure.savefig(png, format="png", dpi=150)
            figure.set_layout_engine("none")  # The layout is settled, and slow to redo.
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
            write_bytes(store.folder / f"{name}.png", png.getvalue())
            write_bytes(store.folder / f"{name}.pdf", pdf.getvalue())
            shown.append((caption, png.getvalue(), round(110 * figure.get_figwidth())))
    write_bytes(store.folder / "report.html", page(store.manifest, summary, shown).encode())
    return summary


def _figures(summary: Summary) -> Iterator[tuple[str, str, Figure]]:
    panels = curves.sweep_panels(summary, "regret")
    yield "regret", *_curves(panels, "regret")
    if len(panels) == 1 and (top := curves.top_of_the_best(panels[0])):
        figure = _curves(panels, "regret")[1]
        figure.axes[0].set_ylim(0, top)
        yield "regret-detail", "The lowest of those curves, enlarged.", figure
    yield from grid_figures(summary)
    diagnostics = [name for name in curves.quantities(summary) if name.startswith(DIAGNOSTIC)]
    for number, name in enumerate(diagnostics, 1):
        file = name if re.fullmatch(r"[a-z0-9_]{1,60}", name) else f"diagnostic-{number}"
        yield file, *_curves(curves.sweep_panels(summary, name), name.removeprefix(DIAGNOSTIC))


def _curves(panels: list[curves.Panel], what: str) -> tuple[str, Figure]:
    figure = Figure()
    curves.draw(figure, panels, what)
    caption = f"Mean {what}, with 95% intervals."
    if len(panels) == style.MOST_PANELS:
        caption += f" At most {style.MOST_PANELS} points of the grid are shown, spread evenly."
    return caption, figure
