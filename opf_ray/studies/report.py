"""`report.html` of a run."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from opf_ray.common.config import TrainConfig
from opf_ray.common.errors import some
from opf_ray.grid import Grid
from opf_ray.grid.equations import excess
from opf_ray.inference.model import Model
from opf_ray.labeling.labels import Labels
from opf_ray.learning import scoring
from opf_ray.learning.rounds import Audit, Record
from opf_ray.learning.scoring import Errors
from opf_ray.studies.evaluation import measure_speed
from opf_ray.studies.page import COLOURS, Section, figure_text, panels, png, render
from opf_ray.tables.columns import constraint_names

FLOOR, CEILING = 1e-6, 1e6  # of the logarithmic axes
WORST_SHOWN, EXAMINED_VALUES = 10, 1_000_000


def run_report(
    grid: Grid,
    config: TrainConfig,
    model: Model,
    history: Sequence[Record],
    kept: Record,
    validation: Labels,
    more: Sequence[Section] = (),
    audit: Audit | None = None,
) -> str:
    before, after = scoring.before_and_after_repair(grid, model, validation)
    speed, last = measure_speed(grid, model, validation.loads, "builtin"), history[-1]
    spent = sum(r.labeling_seconds + r.training_seconds + r.mining_seconds for r in history)
    saved = speed.exact - speed.batched
    pays = f"from about {float(f'{spent / saved:.2g}'):,.0f} scenarios on" if saved > 0 else "never"
    verdict = [
        f"Accuracy. Of {len(validation):,} validation scenarios, the network alone answers "
        f"{after.unaided:.1%}. With repair, a few steps of the exact solver from its prediction, "
        f"{after.within_tolerance:.1%} are within 1e-4 p.u. of every limit. Their cost is off "
        f"the optimum by {figure_text(after.gap_percent.mean())}% on average, and at most "
        f"{figure_text(after.gap_percent.max())}%. Any other scenario is solved from scratch.",
        f"Speed. {figure_text(1e6 * speed.batched)} µs a scenario in batches on one core: "
        f"{speed.exact / speed.batched:,.1f} times the untrained exact solver, so this training "
        f"pays {pays}. One scenario alone takes {figure_text(1e6 * speed.single)} µs.",
        f"Range. {_range(grid, model)} {_unsolvable(history)}",
        f"Training stopped because {last.stop}, at {last.labels:,} labels (exact optima). "
        f"The network of round {kept.round} was kept"
        + (f", with a score of {figure_text(kept.score)}." if config.keep_best else ", the last."),
    ]
    if after.took_more is not None and after.differs is not None:
        verdict.insert(
            1,
            "Security. A screen of all outages judges every answer. "
            f"{after.took_more.mean():.1%} of the scenarios took a further round. "
            f"In {after.differs.mean():.1%}, other outages are left insecure than by the untrained "
            "solver; their costs are not compared.",
        )
    if audit is not None:
        verdict.append(f"{'Warning' if audit.is_alarming else 'Audit'}: {audit}.")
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


def _unsolvable(history: Sequence[Record]) -> str:
    """Mined scenarios seek the edge, and later samples may avoid what lies beyond it."""
    sampled, unsolved = history[0].sampled, history[0].unsolved
    return f"Of {sampled:,} scenarios sampled in it, {unsolved / sampled:.0%} had no solution."


def _range(grid: Grid, model: Model) -> str:
    nominal, parts = grid.loads.nominal, []
    for what, chosen in (
        ("Loads", ~grid.loads.renewable),
        ("Fixed renewables", grid.loads.renewable),
    ):
        known = np.repeat(chosen, 2) & (nominal != 0)
        if known.any():
            ratios = (
                np.stack([model.box.low, model.box.high])[:, np.flatnonzero(known)] / nominal[known]
            )
            parts.append(f"{what} from {ratios.min():.0%} to {ratios.max():.0%} of nominal.")
    if grid.varied:
        parts.append(f"Further inputs: {some(grid.varied, 3)}.")
    return " ".join(parts)


def _rounds(history: Sequence[Record]) -> Section:
    figure, (score, violation, gap) = panels(3)
    rounds = [record.round for record in history]
    for axis, name, label in (
        (violation, "violation_mw_mean", "mean"),
        (violation, "violation_mw_max", "worst"),
        (violation, "mined_violation_mw", "mined scenarios, before learning them"),
        (gap, "gap_percent_mean", None),
    ):
        values = np.clip([getattr(record, name) for record in history], FLOOR, CEILING)
        axis.semilogy(rounds, values, "o-", label=label)
    score.plot(rounds, [record.score for record in history], "o-", color=COLOURS[6])
    violation.set_ylabel("violation, MW")
    figure.legend(loc="outside upper left", ncols=3, frameon=False)
    gap.set_ylabel("mean cost gap, %")
    score.set(ylabel="score (lower is better)", ylim=(0, None))
    for axis in figure.axes:
        axis.set_xlabel("round")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    table = [["Round", "Labels", "Unsolved", "Mined", "Sampled", "Violation, MW", "Cost gap, %"]]
    table[0] += ["Needs no repair", "Repair steps", "Score"]
    table += [
        [f"{count:,}" for count in (r.round, r.labels, r.unsolved, r.mined, r.sampled)]
        + [figure_text(r.violation_mw_mean), figure_text(r.gap_percent_mean)]
        + (["-"] * 2 if r.repair_steps is None else [f"{r.unaided:.0%}", f"{r.repair_steps:.2f}"])
        + [figure_text(r.score)]
        for r in history
    ]
    note = (
        "Violation (the sum of all broken limits, the paper's Vio) and cost gap are those of the "
        "network alone. The score chooses the round: it adds them, in percent, to the mean number "
        "of repair steps. All are on the validation scenarios, which are never trained on; "
        "opf-ray evaluate uses new ones."
    )
    if diverged := history[-1].diverged:
        note += f" The power flow diverged on {diverged} of them, which the means leave out."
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
        axis.set(xscale="log", xlabel=label, ylabel="share of scenarios at or below")
    axes[0].legend(frameon=False)
    return Section("Violation and cost gap", images=[png(figure)])


def _constraints(grid: Grid, validation: Labels, errors: Errors) -> Section:
    title, finite = "Constraints violated most", np.isfinite(errors.worst_pu)
    finite &= np.cumsum(finite) <= max(50, EXAMINED_VALUES // grid.n_state)
    over = np.maximum(excess(grid, validation.loads[finite], errors.state[finite]), 0)
    broken, names = (over > scoring.TOLERANCE).sum(0), constraint_names(grid)
    ranked = [k for k in np.argsort(-over.sum(0)) if broken[k]][:WORST_SHOWN]
    if not ranked:
        return Section(title, ["None was violated by more than 1e-4 p.u."])
    table = [["Constraint", "Share of scenarios", "Largest, p.u."]]
    table += [
        [names[k], f"{broken[k] / len(over):.1%}", figure_text(over[:, k].max())] for k in ranked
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
