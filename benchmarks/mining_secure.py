"""Mining against sampling, at equal labels: the share of rows that need a further secure round.

python benchmarks/mining_secure.py [GRID]

Both begin with the same labels and the same fit. Each round then gives one what the miner finds,
topped up with samples, and the other samples alone. The test rows are fresh loads.
"""

import sys

import numpy as np

from opf_ray.algorithm import train_until_covered
from opf_ray.common.budgets import sized_for
from opf_ray.common.config import TrainConfig, validate
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.learning.miner import Miner
from opf_ray.learning.sampling import SAMPLES, TESTS, fresh_loads, sample, stream
from opf_ray.learning.schedule import Schedule
from opf_ray.learning.trainer import Trainer
from opf_ray.pipeline.answering import Answerer
from opf_ray.pipeline.task_labeler import labeler_for
from opf_ray.workflows.grids import box_for, grid_for

from timing import use_one_thread

TASK = {"secure": "branches", "emergency_rating": 1.5, "emergency_voltage": 0.04}
FIRST, VALIDATION, ROUNDS, EACH_ROUND, TESTED = 300, 8, 2, 150, 300


def contest(name: str, seed: int) -> None:
    grid = grid_for(name, validate(TrainConfig, TASK))
    config = sized_for(
        TrainConfig, TASK | {"seed": seed, "rounds": ROUNDS}, grid.n_bus, grid.base_mva
    )
    box, labeler, exact = box_for(grid, config), labeler_for(grid), BuiltinSolver(grid)
    first = labeler.label(sample(grid, box, FIRST + VALIDATION, "mixed", stream(seed, SAMPLES)))
    tested = fresh_loads(grid, box, TESTED, stream(seed, TESTS))
    for method, mined in (("sampling", 0), ("mining", EACH_ROUND)):
        own = config.changed(mined_per_round=mined, sampled_per_round=EACH_ROUND - mined)
        schedule = Schedule.begin(
            grid, own, box, first[:FIRST], first[FIRST:].solved(), top_up=True
        )
        rounds = list(train_until_covered(Trainer(grid, own), Miner(grid, own), labeler, schedule))
        verdicts = Answerer(exact, rounds[-1].model).trained_securer().answer(tested)[1].rows
        further = np.mean([verdict.attempts > 1 for verdict in verdicts if verdict])
        print(
            f"seed {seed}, {method}: {rounds[-1].record.labels} labels, "
            f"{sum(each.record.mined for each in rounds)} mined; {further:.1%} further rounds",
            flush=True,
        )


if __name__ == "__main__":
    use_one_thread()
    for each in range(3):
        contest(sys.argv[1] if sys.argv[1:] else "pglib_opf_case118_ieee", each)
