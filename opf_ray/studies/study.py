"""The page of `solve --report`."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from opf_ray.inference.answers import STATUSES
from opf_ray.studies.page import COLOURS, Section, figure_text, literal, panels, png, render
from opf_ray.studies.tally import COST_HIGH, COST_LOW, PRICE_HIGH, PRICE_LOW, ROWS, UNSOLVED, Tally

SHOWN, FEW = 12, 60


def study_page(name: str, tally: Tally) -> str:
    counts, rows = tally.counts, tally.counts["rows"]
    shares = ", ".join(f"{counts[s]:,} {s} ({counts[s] / rows:.1%})" for s in STATUSES if counts[s])
    verdict = [f"{rows:,} rows: {shares}."]
    if tally.outages:
        verdict.append(
            f"Each scenario was solved intact and under {len(tally.outages):,} single outages, of "
            f"which {len(tally.unsolvable_outages()):,} leave some scenario without a solution."
        )
    sections = [_curves(tally), _binding(tally), *_outages(tally), _reasons(tally)]
    return render(f"Study of {name}", verdict, sections)


def _curves(tally: Tally) -> Section:
    points = np.array(tally.points)
    scenario = np.cumsum(points[:, ROWS]) - (points[:, ROWS] - 1) / 2
    has_prices = np.isfinite(points[:, PRICE_LOW]).any()
    figure, axes = panels(1 + has_prices)
    style = {"marker": "o", "markersize": 3} if len(points) <= FEW else {"linewidth": 0.8}
    curves = [
        ("cost an hour", COST_LOW, COST_HIGH, "", ""),
        ("price a MWh", PRICE_LOW, PRICE_HIGH, "cheapest bus", "most_expensive bus"),
    ][: len(axes)]
    for axis, (label, low, high, of_low, of_high) in zip(axes, curves, strict=True):
        axis.fill_between(scenario, points[:, low], points[:, high], alpha=0.2, linewidth=0)
        axis.plot(scenario, points[:, high], color=COLOURS[bool(of_high)], label=of_high, **style)
        axis.plot(scenario, points[:, low], color=COLOURS[0], label=of_low, **style)
        if (failed := scenario[points[:, UNSOLVED] > 0]).size:
            place = {
                "transform": axis.get_xaxis_transform(),
                "label": None if of_low else "no solution",
            }
            axis.plot(failed, np.full(len(failed), 0.02), "|", color=COLOURS[6], **place)
        axis.set(xlabel="scenario", ylabel=label)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if any(axis.get_legend_handles_labels()[0] for axis in axes):
        figure.legend(loc="outside upper right", ncols=3, frameon=False)
    notes = ["With the grid intact."] * bool(tally.outages)
    notes += ["Prices need optimal answers, which these options rule out."] * bool(
        not has_prices and np.isfinite(points[:, COST_LOW]).any()
    )
    return Section("Cost and prices", notes, images=[png(figure)])


def _bars(counts: list[tuple[str, float]], label: str) -> bytes:
    figure, (axis,) = panels(1, height=0.9 + 0.24 * len(counts))
    figure.set_figwidth(7)
    axis.barh([literal(name[:40]) for name, _ in counts], [value for _, value in counts])
    axis.invert_yaxis()
    axis.set_xlabel(label)
    return png(figure)


def _binding(tally: Tally) -> Section:
    title, answered = "Branches that bind most", tally.counts["feasible"] + tally.counts["optimal"]
    if not tally.binding:
        return Section(title, ["No branch is at its limit in any answered row."])
    shares = [(name, 100 * count / answered) for name, count in tally.binding.most_common(SHOWN)]
    return Section(title, images=[_bars(shares, "answered rows in which it is at its limit, %")])


def _outages(tally: Tally) -> list[Section]:
    sections = []
    if failing := tally.unsolvable_outages():
        table = [["Outage", "Scenarios without a solution", "Main reason, in the first"]]
        table += [
            [name, f"{count:,} of {total:,}", tally.outage_reasons[name]]
            for name, count, total in failing[:SHOWN]
        ]
        more = [f"{len(failing) - SHOWN:,} more are in the table."] * (len(failing) > SHOWN)
        note = "Counted where the intact grid has a solution."
        sections.append(Section("Outages without a solution", [note, *more], table, numeric=False))
    if costly := tally.costly_outages():
        table = [["Outage", "Mean rise in cost an hour", "Largest"]]
        table += [
            [name, figure_text(mean), figure_text(most)] for name, mean, most in costly[:SHOWN]
        ]
        sections.append(Section("Outages that cost most", table=table))
    return sections


def _reasons(tally: Tally) -> Section:
    title = "Why rows have no solution"
    if not tally.reasons:
        return Section(title, ["No row is unsolved."])
    table = [["Main reason", "Rows"]]
    table += [[reason, f"{count:,}"] for reason, count in tally.reasons.most_common(SHOWN)]
    note = "The limit that each row breaks most. --extras limits lists them all, with the amounts."
    return Section(title, [note], table)
