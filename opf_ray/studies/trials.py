"""The table and the plot of `tune`'s trials."""

from typing import Any

from matplotlib.colors import LogNorm

from opf_ray.studies.page import Section, figure_text, panels, png

TITLES = {
    "trial": "Trial",
    "xi": "xi, MW",
    "rounds": "Rounds",
    "labels": "Labels",
    "mined": "Mined",
}
TITLES |= {
    "score": "Score",
    "violation_mw_mean": "Violation, MW",
    "gap_percent_mean": "Cost gap, %",
}


def trials_section(rows: list[dict[str, Any]]) -> Section:
    """`rows` are those of `trials.csv`, best first."""
    figure, (axis,) = panels(1, height=3.8)
    scores = [max(row["score"], 1e-9) for row in rows]
    colours = LogNorm(min(scores), max(scores) * 1.001)
    for label, marker, finished in (("ran to the end", "o", True), ("ended early", "s", False)):
        group = [row for row in rows if (row["rounds"] == rows[0]["rounds"]) == finished]
        if group:
            x, y, score = ([row[name] for row in group] for name in ("lambda", "xi", "score"))
            points = axis.scatter(
                x, y, 110, score, marker=marker, norm=colours, edgecolors="black", label=label
            )
    for row in rows:
        text = f"{row['trial']}" + (" (best)" if row is rows[0] else "")
        axis.annotate(
            text, (row["lambda"], row["xi"]), (0, 8), textcoords="offset points", ha="center"
        )
    axis.set(xscale="log", yscale="log", xlabel="lambda", ylabel="xi, MW")
    axis.margins(0.15)
    for handle in figure.legend(loc="outside upper left", ncols=2, frameon=False).legend_handles:
        handle.set(array=None, facecolor="white")  # type: ignore[union-attr]
    figure.colorbar(points, label="score (lower is better)")
    table = [[TITLES.get(name, name) for name in rows[0]]]
    table += [[figure_text(value) for value in row.values()] for row in rows]
    note = (
        "lambda (λ) is how hard the miner keeps to solvable scenarios, and xi (ξ) the least "
        "violation that earns one a label. The score adds the mean number of repair steps and the "
        "network's own errors in percent: its mean cost gap, its mean violation, and a tenth of "
        "the worst that a fixed attack finds. Trials of as many rounds had as many labels. "
        "The rest of this page is about the best."
    )
    return Section("Trials", [note], table, [png(figure)])
