"""Write the study's HTML page: its claims, its figures, and the three schemes side by side."""

import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from matplotlib.ticker import NullLocator

from gridfas.horizon.paper import beyond_figures, check_figures, measures, paper_figures
from gridfas.horizon.paper.estimates import ABOUT, SIGMAS, Claim
from gridfas.horizon.paper.experiments import QUICK, Results
from gridfas.horizon.paper.plotting import CaptionedFigure
from gridfas.report.page import Page, house_style

CLAIM_COLUMNS = ("Claim", "Source", "Stated", "Ours", "Verdict")
STANDING_COLUMNS = ("Scheme", "Window", "Useful events an exchange", "Wasted share", "w²", "Rollback waves a round")
_FIGURES = {
    "The 2D deadlock": [check_figures.deadlock],
    "The conservative scheme": [
        check_figures.utilisation,
        paper_figures.single_runs,
        check_figures.growth_and_mean_field,
    ],
    "Freeze-and-Shift in 1D": [
        paper_figures.first_windows,
        check_figures.formulas,
        paper_figures.ten_shifts,
        paper_figures.short_windows,
    ],
    "Freeze-and-Shift in 2D": [paper_figures.pyramid],
    "Waiting, Ising and exactness": [check_figures.critical_point],
    "The paper's open questions": [beyond_figures.scaling, beyond_figures.bounds],
}


def claim_rows(claims: list[Claim]) -> list[tuple[object, ...]]:
    """Return a row of `CLAIM_COLUMNS` for each claim."""
    return [(claim.text, claim.source, claim.stated, claim.ours, claim.verdict) for claim in claims]


def standing_rows(results: Results, arena: str) -> list[tuple[object, ...]]:
    """Return a row of `STANDING_COLUMNS` for each scheme in an arena."""
    return [
        (row.scheme, row.window or "", row.useful, row.wasted, row.width2, row.waves or "")
        for row in measures.standings(results, arena)
    ]


def _without_wrapping(rows: list[tuple[object, ...]]) -> list[tuple[object, ...]]:
    """Return rows with no-break spaces in every column but the first, so that only that one wraps."""
    joined_rows = []
    for first, *rest in rows:
        joined = [str(cell).replace(" ", "\N{NO-BREAK SPACE}") for cell in rest]
        joined_rows.append((first, *joined))
    return joined_rows


def _add_figure(page: Page, drawn: CaptionedFigure) -> None:
    """Add a figure, with plain numbers on its logarithmic axes, since the house style parses no mathematical text."""
    for axes in drawn.figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                axis.set_major_formatter("{x:,.7g}")
                axis.set_minor_locator(NullLocator())
    page.figure(drawn.figure, drawn.caption)


def _add_introduction(page: Page, results: Results, claims: Mapping[str, list[Claim]]) -> None:
    """Add the tally of verdicts on the paper, how they are reached, and what the symbols mean."""
    verdicts: Counter[str] = Counter()
    for topic_claims in claims.values():
        verdicts.update(claim.verdict for claim in topic_claims if claim.source == "paper")
    tally = ", ".join(f"“{word}” for {count}" for word, count in verdicts.most_common())
    page.text(
        "Shchur and Novotny, “On the Evolution of Time Horizons in Parallel and Grid Simulations”. Verdicts on "
        f"{verdicts.total()} of its claims: {tally}. "
        "Rows whose source is “theory” test a correction or a known result instead."
    )
    page.text(
        f"Errors are standard errors over independent runs. A claim differs if it misses by more than {SIGMAS:g} of "
        f"them, the paper's own included, plus {ABOUT:.0%} where it says ≈. It is inconclusive if the errors are "
        "too wide to confirm it, or to tell a growth exponent from 1/4. "
        "LST is a node's local simulation time, w² its variance over nodes, PE a processing "
        "element, and ℓ the side of a PE's tile."
    )
    if results.scale == QUICK:
        page.text("This is the quick run. Its sizes are smaller than the paper's, which can change a verdict.")


def _add_comparison(page: Page, results: Results) -> None:
    """Add the figure of rollbacks, and a table for each arena of how the three schemes do there."""
    page.heading("The three schemes side by side")
    _add_figure(page, beyond_figures.rollbacks(results))
    for name, arena in results.scale.arenas.items():
        page.text(
            f"{name.upper()}: {math.prod(arena.pes)} PEs of ℓ = {arena.tile}, while the mean LST goes from "
            f"{arena.until / 4:g} to {arena.until / 2:g}. Events are those of one PE. Each wave of rollbacks is an "
            "exchange. Freeze-and-Shift without a window runs until frozen."
        )
        page.table(_without_wrapping(standing_rows(results, name)), STANDING_COLUMNS)


def write_page(results: Results, claims: Mapping[str, list[Claim]], path: Path) -> None:
    """Write the claims, the figures and the comparison of schemes as one HTML file."""
    page = Page("Time horizons: the paper, reproduced")
    _add_introduction(page, results, claims)
    with house_style():
        for topic, topic_claims in claims.items():
            page.heading(topic)
            page.table(_without_wrapping(claim_rows(topic_claims)), CLAIM_COLUMNS)
            for draw in _FIGURES[topic]:
                _add_figure(page, draw(results))
        _add_comparison(page, results)
    page.write(path)
