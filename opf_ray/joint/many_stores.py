"""Solves linked rows in the joint loop, where their links are too many for a band."""

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.exact.linked import LinkedSolver, LinkSet
from opf_ray.exact.rows import Start
from opf_ray.exact.settings import Settings
from opf_ray.exact.solver import Solutions
from opf_ray.grid.edits import Edits
from opf_ray.joint import by_buses
from opf_ray.joint.lending import BegunRows
from opf_ray.joint.links import JointLinks
from opf_ray.joint.loop import LEAST_SMOOTHING, JointLoop, Strategy
from opf_ray.joint.rows import IntactRow
from opf_ray.kernels.threads import one_blas_thread

LEAST_WEIGHT = 1e-5  # of the cost, at the penalty of free rows
OVERHEAD = 3e8  # of a step in Python, in operations


def attempt(
    solver: LinkedSolver,
    settings: Settings,
    start: Start,
    loads: Floats,
    edits: Edits,
    given: LinkSet,
    duals: bool,
) -> tuple[Solutions, Floats]:
    """As `LinkedSolver.attempt`, which is taken where it is the faster."""
    if given.band_operations < OVERHEAD + by_buses.operations(solver.problem, len(loads)):
        return solver.attempt(settings, start, loads, edits, given, duals)
    begun = BegunRows(solver.exact, (solver, given), start, loads, edits)
    rows = [IntactRow(begun.problem, work, settings) for work in begun.works]
    system = by_buses.ByBuses(rows, solver.places)
    links = JointLinks(rows, solver.places, given, system, settings.link_alert)
    strategy = Strategy(
        smoothing=LEAST_SMOOTHING,
        longest_step=settings.longest_step,
        gap=settings.gap,
        least_weight=LEAST_WEIGHT,
        keeps_penalty=settings.keeps_penalty,
    )
    with one_blas_thread(), np.errstate(all="ignore"):
        return begun.finish(settings, JointLoop(rows, links, strategy, settings).run())
