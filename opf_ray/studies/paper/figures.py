"""The figures of the reproduction, as PNG."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm
from matplotlib.patches import Patch

from opf_ray.studies.page import COLOURS, literal, panels, png
from opf_ray.studies.paper.experiments import three_bus_optimum
from opf_ray.studies.paper.methods import METHODS

PAPER_METHODS = ("b1", "b2", "proposed")
COLOUR = dict(zip((*PAPER_METHODS, "b2_mixed", "default", "linear", "alone"), COLOURS, strict=True))
FLOOR = 1e-5


def three_bus(found: dict[str, Any]) -> bytes:
    figure, axes = panels(2, height=3.6)
    load = np.array(found["load"])
    marks = ({"random": found["initial"]}, {"random": found["sampled"], "mined": found["mined"]})
    titles = ("Four random samples", "After mining")
    for axis, fit, marked, title in zip(axes, found["fits"], marks, titles, strict=True):
        axis.plot(-load, three_bus_optimum(load), color="0.75", lw=4, label=["exact", None])
        axis.plot(-load, fit, "--", label=["network, P1", "network, P3"])
        for (name, at), marker in zip(marked.items(), "o*", strict=False):
            points = np.repeat(np.negative(at), 2), three_bus_optimum(np.array(at)).ravel()
            axis.plot(
                *points,
                marker,
                color="black",
                ms=5 if marker == "o" else 10,
                mfc="white",
                label=name,
            )
        axis.set(title=title, xlabel="P2, p.u.", ylabel="generation, p.u.")
    figure.legend(
        *axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    return png(figure)


def boxes(results: pd.DataFrame, measure: str, label: str) -> bytes:
    """Quartiles, with whiskers at 5 and 95%, each averaged over the seeds."""
    paper = results[results.test_set == "paper"]
    cases = list(paper.case.unique())
    figure, axes = panels(min(3, len(cases)), rows=-(-len(cases) // 3))
    statistics = dict(
        zip(("whislo", "q1", "med", "q3", "whishi"), ("05", "25", "50", "75", "95"), strict=True)
    )
    for axis, case in zip(axes, cases, strict=False):
        for offset, method in enumerate(PAPER_METHODS):
            own = paper[(paper.case == case) & (paper.method == method)]
            means = own.groupby("labels").mean(numeric_only=True)
            axis.bxp(
                [
                    {key: max(row[f"{measure}_p{q}"], FLOOR) for key, q in statistics.items()}
                    for _, row in means.iterrows()
                ],
                np.arange(len(means)) + 0.27 * (offset - 1),
                widths=0.22,
                showfliers=False,
                patch_artist=True,
                boxprops={"facecolor": COLOUR[method]},
                medianprops={"color": "black"},
                manage_ticks=False,
            )
        axis.set_xticks(range(len(means)), means.index)
        axis.set(title=literal(case), yscale="log", xlabel="labels", ylabel=label)
    for axis in axes[len(cases) :]:
        axis.set_visible(False)
    handles = [Patch(color=COLOUR[method], label=method) for method in PAPER_METHODS]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
    return png(figure)


def comparison(final: pd.DataFrame) -> bytes:
    """One dot for each seed."""
    figure, axes = panels(3, height=3.6)
    cases = list(final.case.unique())
    shown = {
        "violation_mw_mean": "mean violation, MW",
        "gap_percent_mean": "mean cost gap, %",
        "attack_violation_mw": "worst violation under attack, MW",
    }
    for axis, (measure, label) in zip(axes, shown.items(), strict=True):
        for offset, method in enumerate(METHODS):
            own = final[(final.method == method) & (final.test_set == "paper")]
            x = own.case.map(cases.index) + 0.12 * (offset - 3)
            axis.semilogy(
                x, own[measure].clip(lower=FLOOR), "o", ms=4, color=COLOUR[method], label=method
            )
        axis.set_xticks(range(len(cases)), map(literal, cases), fontsize=9, rotation=30)
        axis.set_ylabel(label)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False
    )
    return png(figure)


def convergence(case: str, curves: list[list[float]]) -> bytes:
    figure, (axis,) = panels(1)
    for index, curve in enumerate(curves, 1):
        axis.plot(curve, label=f"round {index}")
    axis.set(title=literal(case), xlabel="step of the ascent", ylabel="mean violation, MW")
    axis.legend(frameon=False)
    return png(figure)


def embedding(found: dict[str, Any]) -> bytes:
    figure, axes = panels(2, height=4)
    axes[1].sharex(axes[0])
    axes[1].sharey(axes[0])
    steps = len(found["random"])
    scale = ScalarMappable(BoundaryNorm(np.arange(steps + 1) + 0.5, 256), colormaps["viridis"])
    for axis, name in zip(axes, ("random", "mined"), strict=True):
        for step, points in enumerate(found[name], 1):
            axis.scatter(*np.reshape(points, (-1, 2)).T, 8, color=scale.to_rgba(np.array(step)))
        axis.scatter(
            *np.transpose(found["initial"]), 14, "#d55e00", marker="x", lw=0.8, label="initial"
        )
        axis.set(title=f"{name.capitalize()} loads", xticks=[], yticks=[])
    axes[0].legend(frameon=False)
    figure.colorbar(scale, ax=axes, label="step", ticks=range(1, steps + 1))
    return png(figure)
