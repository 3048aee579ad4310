"""Algorithm 1 of Hu and Zhang. The `Course` keeps the budgets, seeds, clocks and statistics."""

from collections.abc import Iterator

from opf_ray.learning.course import Course
from opf_ray.learning.roles import Labeler, Miner, Trainer
from opf_ray.learning.rounds import Round


def train_until_covered(
    trainer: Trainer, miner: Miner, labeler: Labeler, course: Course
) -> Iterator[Round]:
    """Fit, find the loads that the network gets wrong, label them, and again. Yields each round."""
    network, data = course.network, course.data
    if course.is_new:
        course.look_ahead(labeler, data)
        network = trainer.fit(network, data, *course.plan_fit())  # lines 2 to 5
        yield course.close_round(network, data)

    while not course.stop:
        mined = miner.find_worth_learning(network, data, course.plan_mining(data))  # lines 6 to 14
        added = labeler.label(mined.loads)  # lines 15 and 16
        data = data.extend(course.with_samples(labeler, mined, added, data))
        course.look_ahead(labeler, data)
        network = trainer.fit(network, data, *course.plan_fit())
        yield course.close_round(network, data)
