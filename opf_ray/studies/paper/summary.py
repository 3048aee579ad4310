"""From the experiments' raw outcomes to tables, figures and one page."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opf_ray.studies.page import Section, figure_text, render
from opf_ray.studies.paper import figures, published
from opf_ray.studies.paper.methods import METHODS, Budget

CLAIMS = (
    ("violation_mw_mean", "b1", "mean violation on the paper's test set"),
    ("gap_percent_mean", "b1", "mean cost gap on the paper's test set"),
    ("violation_mw_mean", "b2", "mean violation on the paper's test set"),
    ("violation_mw_median", "b2", "median violation on the paper's test set"),
    ("gap_percent_mean", "b2", "mean cost gap on the paper's test set"),
    ("attack_violation_mw", "b2", "worst violation under attack"),
    ("violation_mw_mean", "b2_mixed", "mean violation on the paper's test set"),
    ("attack_violation_mw", "b2_mixed", "worst violation under attack"),
)


@dataclass(frozen=True)
class Outcomes:
    budget: Budget
    runs: dict[tuple[str, str, int], dict[str, Any]]  # by case, method and seed
    solvers: dict[str, dict[str, Any]]  # by case
    three_bus: dict[str, Any]
    embedding: dict[str, Any]

    @property
    def results(self) -> pd.DataFrame:
        return pd.DataFrame([row for run in self.runs.values() for row in run["rows"]])

    def of(self, case: str, method: str) -> list[dict[str, Any]]:
        return [run for key, run in self.runs.items() if key[:2] == (case, method)]


def summarise(outcomes: Outcomes) -> tuple[str, dict[str, bytes]]:
    """The page, and its figures by file name."""
    results, budget, cases = outcomes.results, outcomes.budget, list(outcomes.solvers)
    final = results[results["round"] == budget.rounds]
    climbed = "case57" if "case57" in cases else cases[0]
    images = {
        "three_bus.png": figures.three_bus(outcomes.three_bus),
        "violation.png": figures.boxes(results, "violation_mw", "violation, MW"),
        "gap.png": figures.boxes(results, "gap_percent", "cost gap, %"),
        "comparison.png": figures.comparison(final),
        "convergence.png": figures.convergence(
            climbed, outcomes.of(climbed, "proposed")[0]["curves"]
        ),
        "tsne.png": figures.embedding(outcomes.embedding),
    }
    errors = outcomes.three_bus["labeler_error"]
    sections = [
        Section(
            "What was compared",
            [
                f"Each method gets {budget.initial} labels, then {budget.per_round} more in "
                f"each of {budget.rounds} rounds, and the same number of optimiser steps. b1, b2 "
                "and proposed share the voltage head, the initial data and the initial weights. "
                "The networks are far smaller than the paper's; proposed ascends in load space.",
                "The paper does not identify its 12-bus system; ours is MATPOWER's case12da. "
                "Test rows with no solution are left out: " + _unsolvable(final),
            ],
            [["Method", "Meaning"], *map(list, METHODS.items())],
            numeric=False,
        ),
        Section(
            "Final accuracy",
            [
                f"Mean and standard deviation over {final.seed.nunique()} seed(s). In the figure, "
                f"each dot is a seed, and values under {figures.FLOOR:g} are drawn there."
            ],
            _accuracy(final),
            [images["comparison.png"]],
        ),
        Section(
            "Over the growing training set",
            ["On the paper's test set: quartiles and 5 to 95%, each averaged over the seeds."],
            images=[images["violation.png"], images["gap.png"]],
        ),
        Section(
            "Table I: the cost of mining",
            [
                "CPU time on one core, labeling included. The paper reports "
                f"{published.SECONDS_PER_MINED_SAMPLE} s for each mined sample, on a GPU."
            ],
            _training_time(outcomes),
            [images["convergence.png"]],
        ),
        Section(
            "Table II: against numerical solvers",
            [
                "Times are for one scenario on one core, unbatched unless marked. A DC answer's "
                "violation follows the paper's equations: its angles with 1 p.u. at every bus give "
                "the generation and flows that are checked. That counts the reactive power that DC "
                "ignores, which the paper's far smaller figures seem not to. Its gap uses its own "
                "dispatch's cost."
            ],
            _solvers(outcomes, final),
        ),
        Section(
            "Three buses",
            [
                "Largest distance from the exact closed form: pandapower labeler "
                f"{errors['pandapower']:.1e} p.u., Ipopt {errors['ipopt']:.1e} p.u."
            ],
            images=[images["three_bus.png"]],
        ),
        Section(
            "Where the new loads lie",
            ["One t-SNE map of case14's loads."],
            images=[images["tsne.png"]],
        ),
    ]
    return render("Hu and Zhang, reproduced", _claims(final), sections), images


def _claims(final: pd.DataFrame) -> list[str]:
    paper = final[final.test_set == "paper"]
    if paper.case.isin(published.SOLVERS).any():
        paper = paper[paper.case.isin(published.SOLVERS)]
    means = paper.groupby(["method", "case"]).mean(numeric_only=True)
    lines = [
        "The paper claims that mining halves the errors. Ratios are averaged over "
        f"{', '.join(paper.case.unique())}."
    ]
    for measure, baseline, meaning in CLAIMS:
        ratios = (means[measure]["proposed"] / means[measure][baseline])[paper.case.unique()]
        verdict = "Halved" if ratios.mean() <= 0.5 else "Not halved"
        lines.append(
            f"{verdict}: proposed has {ratios.mean():.2f} times {baseline}'s {meaning} "
            f"(by case: {', '.join(f'{ratio:.2f}' for ratio in ratios)})."
        )
    return lines


def _unsolvable(final: pd.DataFrame) -> str:
    first = final[final.test_set == "paper"].groupby("case", sort=False).first()
    return (
        ", ".join(f"{row.unsolvable} of {row.rows} on {case}" for case, row in first.iterrows())
        + "."
    )


def _spread(values: pd.Series) -> str:
    mean, deviation = (figure_text(float(f"{x:.2g}")) for x in (values.mean(), values.std()))
    return f"{mean} ± {deviation}" if len(values) > 1 else mean


def _accuracy(final: pd.DataFrame) -> list[list[str]]:
    table = [
        [
            "Case, method",
            "Violation, MW",
            "Median",
            "Paper's median",
            "Cost gap, %",
            "Fresh loads, MW",
            "Under attack, MW",
        ]
    ]
    for case in final.case.unique():
        for method in METHODS:
            own = final[(final.case == case) & (final.method == method)]
            paper, fresh = own[own.test_set == "paper"], own[own.test_set == "fresh"]
            table.append(
                [
                    f"{case}, {method}",
                    _spread(paper.violation_mw_mean),
                    figure_text(paper.violation_mw_median.mean()),
                    figure_text(published.MEDIAN_VIOLATION.get(case, {}).get(method, np.nan)),
                    _spread(paper.gap_percent_mean),
                    _spread(fresh.violation_mw_mean),
                    _spread(paper.attack_violation_mw),
                ]
            )
    return table


def _training_time(outcomes: Outcomes) -> list[list[str]]:
    table = [
        [
            "Case",
            "Sampling, s",
            "Mining, s",
            "Increase",
            "Paper's increase",
            "Seconds a mined sample",
        ]
    ]
    for case in outcomes.solvers:
        plain, mining = (
            np.mean([run["seconds"] for run in outcomes.of(case, m)]) for m in ("b2", "proposed")
        )
        seconds, count = np.sum(
            [(run["mining_seconds"], run["mined"]) for run in outcomes.of(case, "proposed")], 0
        )
        theirs = published.TRAINING_MINUTES.get(case)
        increase = f"{theirs[1] / theirs[0] - 1:.0%}" if theirs else "-"
        table.append(
            [
                case,
                f"{plain:.0f}",
                f"{mining:.0f}",
                f"{mining / plain - 1:.0%}",
                increase,
                figure_text(seconds / max(count, 1)),
            ]
        )
    return table


def _solvers(outcomes: Outcomes, final: pd.DataFrame) -> list[list[str]]:
    table = [
        [
            "Case, solver",
            "Time, ms",
            "Batched, ms",
            "Violation, MW",
            "Cost gap, %",
            "Paper: ms",
            "MW",
            "%",
        ]
    ]
    for case, found in outcomes.solvers.items():
        theirs = published.SOLVERS.get(case, {})
        rows = {
            "AC, pandapower labeler": ("ac", found["ac"]["pandapower"], np.nan, 0, 0),
            "AC, Ipopt": ("", found["ac"]["ipopt"], np.nan, 0, 0),
            "DC": ("dc", found["dc"][0], np.nan, *found["dc"][1:]),
        }
        for method in ("proposed", "default"):
            own = final[
                (final.case == case) & (final.method == method) & (final.test_set == "paper")
            ]
            times = (
                np.median([run["speed"][key] for run in outcomes.of(case, method)])
                for key in ("single", "batched")
            )
            rows[method] = (
                method,
                *times,
                own.violation_mw_mean.mean(),
                own.gap_percent_mean.mean(),
            )
        for name, (key, single, batched, *errors) in rows.items():
            values = (1e3 * single, 1e3 * batched, *errors, *theirs.get(key, [np.nan] * 3))
            table.append([f"{case}, {name}", *map(figure_text, values)])
    return table
