"""Algorithm 1 of Hu and Zhang. The `Schedule` keeps the budgets, seeds, clocks and statistics."""

from collections.abc import Iterator

from opf_ray.learning.roles import Labeler, Miner, Trainer
from opf_ray.learning.rounds import Round
from opf_ray.learning.schedule import Schedule


def train_until_covered(
    trainer: Trainer, miner: Miner, labeler: Labeler, schedule: Schedule
) -> Iterator[Round]:
    """Fit, find the loads that the network gets wrong, label them, and again. Yields each round."""
    network, data = schedule.network, schedule.data
    if schedule.is_new:
        schedule.look_ahead(labeler, data)
        network = trainer.fit(network, data, *schedule.plan_fit())  # lines 2 to 5
        yield schedule.close_round(network, data)

    while not schedule.stop:
        mined = miner.find_worth_learning(
            network, data, schedule.plan_mining(data)
        )  # lines 6 to 14
        added = labeler.label(mined.loads)  # lines 15 and 16
        data = data.extend(schedule.with_samples(labeler, mined, added, data))
        schedule.look_ahead(labeler, data)
        network = trainer.fit(network, data, *schedule.plan_fit())
        yield schedule.close_round(network, data)
