"""Linear equations that join rows, and the small system that they add to a Newton step.

A link is `sum of coefficient * control = target`. A control is a generator's P in some row, or a
variable that only links hold, whose bounds make a link an inequality. Let L be those coefficients,
and R each row's response of its controls to a gradient on them. If dx is the step that the rows
would take alone, the links' multipliers move by

    (L R L') dz = residual + L dx

and the rows then take the step with the gradient L' dz added. Links are ordered so that this matrix
has a narrow band. It is the Schur complement of structured interior-point methods (Gondzio and
Grothey).
"""

from typing import Any, NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.problem import Problem, Q
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels import band
from opf_ray.kernels.band import Band
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE, forward_column
from opf_ray.kernels.lanes import where
from opf_ray.kernels.records import Ints, Lanes, Record, record_at
from opf_ray.kernels.spans import fill, lanes, width

# On the diagonal. Where links leave no freedom, R is lost in rounding and the matrix singular.
REGULARISATION = 1e-9
UNWATCHED = -1


class Controls(Record):
    """Entries of the supply first, here called generators. A gradient on one reaches only its path
    in the elimination tree.
    """

    place: Ints  # in a point
    feeds: Ints  # of each generator: its equation's place in a point
    tie: Ints  # of each generator; -1 if its Q is free
    first_step: Ints  # of each generator's path, and the end of the last
    path: Ints  # buses, up to the root
    shared: Ints  # [generators, generators]: the length that two paths have in common
    used: Ints  # the rest is scratch: the generators that watched links need in some lane
    slot: Ints  # each generator's place among those, or -1
    right: Lanes
    forward: Lanes  # L \ gradient, along each path
    divided: Lanes  # and D \ that
    response: Lanes


class Links(NamedTuple):
    first_term: Indices  # of each row, and the end of the last
    link: Indices  # this and the next two: of each term
    control: Indices
    coefficient: Floats
    target: Floats  # this and the following: of each link
    # An inequality is left out until its sum comes near `reach`, the bound of its own variable.
    variable_term: Indices
    variable_row: Indices
    reach: Floats
    position: Indices  # in the matrix, or UNWATCHED
    multiplier: Floats
    residual: Floats
    step: Floats  # by position
    matrix: Band
    violated_steps: Indices  # one number: those in a row that called for a higher penalty
    # Scratch: one row's watched terms.
    term_position: Indices
    term_slot: Indices
    term_coefficient: Floats


def make_controls(problem: Problem, generators: Indices, width: int) -> Controls:
    pattern, supply, first = problem.pattern, problem.supply, SIDE * len(problem.numbering.bus)
    paths = []
    for bus in (supply.row[generators] // SIDE).tolist():
        paths.append([bus])
        while pattern.start[bus + 1] - pattern.start[bus] > 1:
            paths[-1].append(bus := int(pattern.row[pattern.start[bus] + 1]))
    from_root = np.full((len(paths), max(map(len, paths), default=0)), np.nan)
    for of_path, path in zip(from_root, paths, strict=True):
        of_path[: len(path)] = path[::-1]
    tie = np.full(len(supply.row), -1)
    tie[supply.leader] = np.arange(len(supply.leader))
    steps, count = sum(map(len, paths)), len(generators)
    return Controls(
        place=np.r_[first + generators, first + len(supply.row) : problem.circuit.first_overload],
        feeds=supply.row[generators],
        tie=tie[generators],
        first_step=np.cumsum([0, *map(len, paths)]),
        path=np.array([bus for path in paths for bus in path]),
        shared=np.array([(from_root == path).sum(1) for path in from_root]),
        used=np.zeros(count),
        slot=np.zeros(count),
        right=lanes(first, width),
        forward=lanes(SIDE * steps, width),
        divided=lanes(SIDE * steps, width),
        response=lanes(count * count, width),
    )


@inline
def row_of(first: Workspace, groups: Indices, row: int) -> tuple[Any, int]:
    """Its workspace and its lane."""
    return record_at(first, groups[row // width(first.point)]), row % width(first.point)


@kernel
def measure(
    first: Workspace, groups: Indices, controls: Controls, links: Links, alert: float
) -> int:
    """Each link's residual. Begins to watch those that come near, and returns how many it does."""
    for link in range(len(links.target)):
        links.residual[link] = -links.target[link]
    for row in range(len(links.first_term) - 1):
        work, lane = row_of(first, groups, row)
        for term in range(links.first_term[row], links.first_term[row + 1]):
            value = work.point[controls.place[links.control[term]], lane]
            links.residual[links.link[term]] += links.coefficient[term] * value
    count = 0
    for link in range(len(links.target)):
        if links.position[link] == UNWATCHED:
            term = links.variable_term[link]
            value = -links.residual[link] / links.coefficient[term]
            links.residual[link] = 0.0
            if abs(value) < alert * links.reach[link]:
                continue
            work, lane = row_of(first, groups, links.variable_row[link])
            at = controls.place[links.control[term]]
            variable = at - (SIDE - 1) * len(work.real)
            work.point[at, lane] = value
            work.scenario.lower[variable, lane] = -links.reach[link]
            work.scenario.upper[variable, lane] = links.reach[link]
        links.position[link], count = count, count + 1
    return count


@kernel
def set_gradients(first: Workspace, groups: Indices, controls: Controls, links: Links) -> None:
    """`Workspace.link_gradient` from the multipliers."""
    for group in range(len(groups)):
        gradient = record_at(first, groups[group]).link_gradient
        for k in range(len(gradient)):
            gradient[k] = 0.0
    for row in range(len(links.first_term) - 1):
        work, lane = row_of(first, groups, row)
        for term in range(links.first_term[row], links.first_term[row + 1]):
            k = controls.place[links.control[term]] - SIDE * len(work.real)
            work.link_gradient[k, lane] += (
                links.coefficient[term] * links.multiplier[links.link[term]]
            )


@kernel
def add_gradient_step(
    first: Workspace, groups: Indices, controls: Controls, links: Links, sign: float
) -> None:
    """Add the gradient of the multipliers' step to the rows' residuals, or take it back."""
    for row in range(len(links.first_term) - 1):
        work, lane = row_of(first, groups, row)
        for term in range(links.first_term[row], links.first_term[row + 1]):
            position = links.position[links.link[term]]
            if position != UNWATCHED:
                gradient = sign * links.coefficient[term] * links.step[position]
                work.residual[controls.place[links.control[term]], lane] += gradient


@kernel
def lay_out(links: Links, count: int) -> None:
    """Clear a band that holds every pair of watched links with a row in common."""
    for position in range(count):
        links.matrix.last[position] = position
    for row in range(len(links.first_term) - 1):
        lowest, highest = count, UNWATCHED
        for term in range(links.first_term[row], links.first_term[row + 1]):
            position = links.position[links.link[term]]
            if position != UNWATCHED:
                lowest, highest = min(lowest, position), max(highest, position)
        if highest != UNWATCHED:
            links.matrix.last[lowest] = max(links.matrix.last[lowest], highest)
    band.lay_out(links.matrix, count, REGULARISATION)


@kernel
def add_responses(work: Workspace, first_row: int, controls: Controls, links: Links) -> None:
    """L R L' of one workspace's rows, whose matrices have been factored."""
    generators, stop = (
        len(controls.tie),
        min(first_row + width(work.point), len(links.first_term) - 1),
    )
    count = 0
    for control in range(generators):
        controls.slot[control] = -1
    for term in range(links.first_term[first_row], links.first_term[stop]):
        control, is_watched = links.control[term], links.position[links.link[term]] != UNWATCHED
        if is_watched and control < generators and controls.slot[control] < 0:
            controls.slot[control], controls.used[count], count = count, control, count + 1
    _respond(work, controls, count)

    position, slot, coefficient = links.term_position, links.term_slot, links.term_coefficient
    for row in range(first_row, stop):
        for of_generators in (True, False):
            size, lane = 0, row - first_row
            for term in range(links.first_term[row], links.first_term[row + 1]):  # they go by link
                position[size], control = links.position[links.link[term]], links.control[term]
                if position[size] != UNWATCHED and (control < generators) == of_generators:
                    slot[size] = (
                        controls.slot[control] if of_generators else controls.place[control]
                    )
                    coefficient[size], size = links.coefficient[term], size + 1
            for a in range(size):
                at, first = links.matrix.offset[position[a]], a
                while first and position[first - 1] == position[a]:
                    first -= 1
                factor, cell = coefficient[a], slot[a] * count
                if of_generators:
                    for b in range(first, size):
                        response = controls.response[cell + slot[b], lane]
                        links.matrix.values[at + position[b]] += factor * coefficient[b] * response
                else:
                    factor *= work.curvature[slot[a], lane]
                    for b in range(first, size):
                        if slot[b] == slot[a]:
                            links.matrix.values[at + position[b]] += factor * coefficient[b]


@kernel
def _respond(work: Workspace, controls: Controls, count: int) -> None:
    """R = C + C B' K^-1 B C, with C = 1 / curvature, and B the balances that generators feed."""
    right, forward, divided = controls.right, controls.forward, controls.divided
    for a in range(count):
        generator = controls.used[a]
        first, stop = controls.first_step[generator], controls.first_step[generator + 1]
        inverse = right[controls.feeds[generator]] = work.curvature[controls.place[generator]]
        if controls.tie[generator] >= 0:
            ratio = work.scenario.tie_ratio[controls.tie[generator]]
            right[SIDE * controls.path[first] + Q] = where(ratio == ratio, ratio * inverse, 0.0)
        for step in range(first, stop):
            at = SIDE * controls.path[step]
            for k in range(SIDE):
                forward[SIDE * step + k] = right[at + k]
            forward_column(work.factors, right, controls.path[step])
            for k in range(SIDE):
                divided[SIDE * step + k], right[at + k] = right[at + k], 0.0
        for b in range(a + 1):
            other = controls.used[b]
            ours, theirs = SIDE * stop, SIDE * controls.first_step[other + 1]
            even = odd = fill(right, 0.0)
            for back in range(
                2, SIDE * controls.shared[generator * len(controls.tie) + other] + 2, 2
            ):
                even += forward[ours - back] * divided[theirs - back]
                odd += forward[ours - back + 1] * divided[theirs - back + 1]
            total = even + odd + inverse if a == b else even + odd
            controls.response[a * count + b] = controls.response[b * count + a] = total


@kernel
def solve(first: Workspace, groups: Indices, controls: Controls, links: Links, count: int) -> None:
    """The multipliers' step, from the steps that the rows would take alone."""
    step = links.step
    for link in range(len(links.target)):
        if links.position[link] != UNWATCHED:
            step[links.position[link]] = links.residual[link]
    for row in range(len(links.first_term) - 1):
        work, lane = row_of(first, groups, row)
        for term in range(links.first_term[row], links.first_term[row + 1]):
            position = links.position[links.link[term]]
            if position != UNWATCHED:
                alone = work.step[controls.place[links.control[term]], lane]
                step[position] += links.coefficient[term] * alone
    band.solve(links.matrix, count, step)
