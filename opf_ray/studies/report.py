"""`report.html` of a run."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from opf_ray.common.config import TrainConfig
from opf_ray.grid import Grid
from opf_ray.grid.equations import excess
from opf_ray.inference.model import Model
from opf_ray.labeling.labels import Labels
from opf_ray.learning import scoring
from opf_ray.learning.rounds import Record
from opf_ray.learning.scoring import Errors
from opf_ray.studies.evaluation import measure_speed
from opf_ray.studies.page import Section, figure_text, panels, png, render
from opf_ray.tables.columns import constraint_names

FLOOR, CEILING = 1e-6, 1e6  # of the logarithmic axes
WORST_SHOWN = 10


def run_report(
    grid: Grid,
    config: TrainConfig,
    model: Model,
    history: Sequence[Record],
    kept: Record,
    validation: Labels,
    more: Sequence[Section] = (),
) -> str:
    before, after = scoring.before_and_after_repair(grid, model, validation)
    speed = measure_speed(grid, model, validation.loads, config.labeler)
    last = history[-1]
    verdict = [
        f"Accuracy. {after.within_tolerance:.1%} of {len(validation)} validation loads are "
        "answered within 1e-4 p.u. with no exact solver. The mean violation is "
        f"{figure_text(after.violation_mw.mean())} MW, and the mean cost gap "
        f"{figure_text(after.gap_percent.mean())}%. Any other row is flagged and solved exactly.",
        f"Speed. {figure_text(1e6 * speed.batched)} µs a scenario in batches on one core: "
        f"{speed.exact / speed.batched:,.0f} times the {config.labeler} labeler. "
        f"One scenario alone takes {figure_text(1e6 * speed.single)} µs.",
        f"Range. {_range(grid, model)} Of the loads tried in it, "
        f"{last.unsolved / (last.labels + last.unsolved):.0%} had no solution.",
        f"Training stopped because {last.stop}, at {last.labels:,} labels. "
        f"The network of round {kept.round} was kept.",
    ]
    sections = [
        *more,
        _rounds(history),
        _distributions(before, after),
        _constraints(grid, validation, before),
        _time(history),
    ]
    if grid.names.notes:
        sections.append(Section("Notes on the grid", list(grid.names.notes)))
    return render(f"Solver for {grid.names.grid}", verdict, sections)


def _range(grid: Grid, model: Model) -> str:
    nominal, parts = grid.loads.nominal, []
    for what, chosen in (
        ("Loads", ~grid.loads.renewable),
        ("Fixed renewables", grid.loads.renewable),
    ):
        known = np.repeat(chosen, 2) & (nominal != 0)
        if known.any():
            ratios = np.stack([model.box.low, model.box.high])[:, known] / nominal[known]
            parts.append(f"{what} from {ratios.min():.0%} to {ratios.max():.0%} of nominal.")
    return " ".join(parts)


def _rounds(history: Sequence[Record]) -> Section:
    figure, (violation, gap, within) = panels(3)
    rounds = [record.round for record in history]
    for axis, name, label in (
        (violation, "violation_mw_mean", "mean"),
        (violation, "violation_mw_max", "worst"),
        (violation, "mined_violation_mw", "mined loads, before learning them"),
        (gap, "gap_percent_mean", None),
    ):
        values = np.clip([getattr(record, name) for record in history], FLOOR, CEILING)
        axis.semilogy(rounds, values, "o-", label=label)
    within.plot(rounds, [100 * record.within_tolerance for record in history], "o-")
    violation.set_ylabel("violation, MW")
    figure.legend(loc="outside upper left", ncols=3, frameon=False)
    gap.set_ylabel("mean cost gap, %")
    within.set(ylabel="rows within 1e-4 p.u., %", ylim=(-3, 103))
    for axis in figure.axes:
        axis.set_xlabel("round")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    table = [["Round", "Labels", "Unsolved", "Mined", "Sampled", "Violation, MW", "Cost gap, %"]]
    table += [
        [f"{count:,}" for count in (r.round, r.labels, r.unsolved, r.mined, r.sampled)]
        + [figure_text(r.violation_mw_mean), figure_text(r.gap_percent_mean)]
        for r in history
    ]
    note = (
        "The network alone, before any repair, on the validation loads. These loads are never "
        "trained on, but they size the margins and choose the round; "
        "opf-ray evaluate uses new ones."
    )
    return Section("Round by round", [note], table, [png(figure)])


def _distributions(before: Errors, after: Errors) -> Section:
    figure, axes = panels(2)
    repairs = not np.array_equal(before.violation_mw, after.violation_mw)
    shown = {"network alone": before} | ({"after repair": after} if repairs else {})
    for axis, name, label in zip(
        axes, ("violation_mw", "gap_percent"), ("violation, MW", "cost gap, %"), strict=True
    ):
        for stage, errors in shown.items():
            axis.ecdf(np.clip(getattr(errors, name), FLOOR, CEILING), label=stage)
        axis.set(xscale="log", xlabel=label, ylabel="share of loads at or below")
    axes[0].legend(frameon=False)
    return Section("Violation and cost gap", images=[png(figure)])


def _constraints(grid: Grid, validation: Labels, errors: Errors) -> Section:
    title, finite = "Constraints violated most", np.isfinite(errors.worst_pu)
    over = np.maximum(excess(grid, validation.loads[finite], errors.state[finite]), 0)
    broken, names = (over > scoring.TOLERANCE).sum(0), constraint_names(grid)
    ranked = [k for k in np.argsort(-over.sum(0)) if broken[k]][:WORST_SHOWN]
    if not ranked:
        return Section(title, ["None was violated by more than 1e-4 p.u."])
    table = [["Constraint", "Share of loads", "Largest, p.u."]]
    table += [
        [names[k], f"{broken[k] / len(validation):.1%}", figure_text(over[:, k].max())]
        for k in ranked
    ]
    return Section(title, ["By the network alone, before any repair."], table)


def _time(history: Sequence[Record]) -> Section:
    spent = {
        "Waiting for labels": sum(record.labeling_seconds for record in history),
        "Training": sum(record.training_seconds for record in history),
        "Mining": sum(record.mining_seconds for record in history),
    }
    table = [["Step", "Seconds", "Share"]]
    table += [[step, f"{s:,.0f}", f"{s / sum(spent.values()):.0%}"] for step, s in spent.items()]
    return Section(
        "Where the time went", ["Labeling also goes on during training and mining."], table
    )
