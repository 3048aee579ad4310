"""Lines 6 to 14 of Algorithm 1: ascend Vio_phm - lambda * Vio_ifs to find loads worth learning."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from opf_ray.common.arrays import Floats
from opf_ray.common.config import TrainConfig
from opf_ray.grid import Grid
from opf_ray.inference.model import Box, Model
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labels import Labels
from opf_ray.learning.feasible_set import LoadSpace, VoltageSpace
from opf_ray.learning.heads import CompletionHead
from opf_ray.learning.layout import choose_layout
from opf_ray.learning.mutation import mutate, violation_alone
from opf_ray.learning.network import Network
from opf_ray.learning.outage_flows import OutageExcess, OutageFlows
from opf_ray.learning.physics import violation
from opf_ray.learning.roles import Mined, MiningRequest
from opf_ray.learning.start_error import StartError
from opf_ray.learning.tensors import columns, rows
from opf_ray.pipeline.answering import Answerer, SolveOptions
from opf_ray.pipeline.answers import FEASIBLE, UNSOLVED

BATCH, STARTS_PER_MINED, LEAST_STARTS = 128, 2, 16
WINDOW = 100  # steps over which the change of the objective is measured
SOFTNESS = 1e-3  # p.u.
SETTLING = 0.25  # the last share of the steps only lowers Vio_ifs
FURTHER_ROUND = 100  # steps
DUPLICATE = 0.02  # root-mean-square distance, as a share of the load range


class BatchMiner(ABC):
    """The miner's role, for whoever can climb batches of starts."""

    _grid: Grid
    _config: TrainConfig

    @abstractmethod
    def ascend_all(self, model: Model, batches: Sequence[Labels], seed: int) -> Iterator[Mined]: ...

    def find_worth_learning(self, model: Model, data: Labels, request: MiningRequest) -> Mined:
        grid, began, random = self._grid, time.perf_counter(), np.random.default_rng(request.seed)
        if not request.most:
            return Mined.none(grid)
        count = max(LEAST_STARTS, STARTS_PER_MINED * request.most)
        if self._config.generations:  # each start then yields three loads
            count = min(count, max(BATCH, request.most // 2))
        starts = random.permutation(np.flatnonzero(data.is_solved & ~data.gave_way))[:count]
        if not len(starts):
            return Mined.none(grid)
        batches = [data[rows] for rows in np.array_split(starts, math.ceil(len(starts) / BATCH))]
        found = Mined.join(list(self.ascend_all(model, batches, request.seed)))
        kept = worth_learning(
            found, self._config.xi / grid.base_mva, model.box, data.loads, request.most
        )
        return replace(kept, seconds=time.perf_counter() - began)


class Miner(BatchMiner):
    def __init__(self, grid: Grid, config: TrainConfig, device: str = "cpu") -> None:
        self._grid, self._config, self._device = grid, config, device

    @cached_property
    def _exact(self) -> BuiltinSolver:
        return BuiltinSolver(self._grid)

    @cached_property
    def _outage_flows(self) -> OutageFlows:
        return OutageFlows(self._exact)

    def ascend_all(self, model: Model, batches: Sequence[Labels], seed: int) -> Iterator[Mined]:
        return (self.ascend(model, starts, seed + k) for k, starts in enumerate(batches))

    def ascend(self, model: Model, starts: Labels, seed: int) -> Mined:
        began = time.perf_counter()
        climbed, *measures = self.climb(model, starts, seed)
        found, infeasibility, at_start, curve = (measure.cpu().numpy() for measure in measures)
        loads, config, answerer = rows(climbed), self._config, Answerer(self._exact, model)
        is_secure = self._grid.task.is_secure
        if config.generations and not is_secure:
            mutated = mutate(answerer, model.box, loads, starts.loads, config.generations, seed)
            loads, at_start = np.vstack([loads, mutated]), np.tile(at_start, 3)
            found = np.r_[found, violation_alone(answerer, mutated)]
            infeasibility = np.pad(infeasibility, (0, len(mutated)))
        worth = found
        if is_secure:
            worth = steps_to_security(answerer, loads)
        elif config.loss == "multipliers":
            worth = steps_to_converge(answerer, loads)
        seconds = time.perf_counter() - began
        return Mined(loads, found, infeasibility, at_start, worth, curve, seconds)

    def climb(self, model: Model, starts: Labels, seed: int) -> tuple[Tensor, ...]:
        """The arrays of `Mined`, still on the device."""
        config, device = self._config, self._device
        network = Network(self._grid, model).to(device).eval().requires_grad_(False)
        feasible_set = self._feasible_set(model, starts, seed).to(device)
        adam = torch.optim.Adam(feasible_set.parameters(), betas=(0.7, 0.9), maximize=True)
        zeta, steps = config.zeta / self._grid.base_mva, config.ascent_steps

        best_loads, state = columns(starts.loads, device), columns(starts.state, device)
        after = (
            OutageExcess(self._outage_flows, starts, seed) if self._grid.task.is_secure else None
        )

        error = None
        if config.loss == "multipliers" and after is None and len(model.guide.weights):
            error = StartError(self._grid, network, self._exact.problem.cost_unit).to(device)

        def violation_at(loads: Tensor) -> Tensor:
            state, excess = network(loads)
            return violation(after(loads, state) if after else excess)

        best = at_start = violation_at(best_loads).nan_to_num(0, 0)
        best, best_infeasibility = best * (error is None), torch.zeros_like(best)
        curve, objectives = [], []
        for step in range(steps):
            loads, witness_excess = feasible_set()
            state, excess = self._answer(network, loads, state, after)
            vio_phm, vio_ifs = violation(excess.detach()), violation(witness_excess.detach())
            harm = excess[0] if after else self._soft(excess)
            height = vio_phm
            if error is not None:
                harm = error(loads, state, excess[: self._grid.n_limit])
                height = harm.detach()

            better = (vio_ifs <= zeta) & (height > best) & height.isfinite()
            best_loads = torch.where(better, loads.detach(), best_loads)
            best = torch.where(better, height, best)
            best_infeasibility = torch.where(better, vio_ifs, best_infeasibility)
            curve.append(vio_phm.nan_to_num(0, 0).mean())
            objectives.append((height - config.lambda_ * vio_ifs).nanmean())
            if self._has_converged(objectives):
                break

            pull = float(step < (1 - SETTLING) * steps)
            objective = pull * harm - config.lambda_ * self._soft(witness_excess)
            adam.zero_grad()
            objective.sum().backward()
            for parameter in feasible_set.parameters():
                assert parameter.grad is not None
                parameter.grad.nan_to_num_(0, 0, 0)
            adam.param_groups[0]["lr"] = config.ascent_rate * (1 - step / steps) ** 2
            adam.step()
            feasible_set.project()
        with torch.no_grad():  # the ascent only tracked the power flow
            best = violation_at(best_loads).nan_to_num(torch.inf)
        return best_loads, best, best_infeasibility, at_start, torch.stack(curve)

    def _feasible_set(self, model: Model, starts: Labels, seed: int) -> LoadSpace | VoltageSpace:
        grid, config = self._grid, self._config
        if config.ascent == "voltage":
            return VoltageSpace(grid, model.box, starts)
        layout = model.layout
        if layout.head != "completion":
            layout = choose_layout(grid, "completion", starts.state)
        # Unbounded, most starts would end in the same few corners of the box.
        radius = np.random.default_rng(seed).uniform(config.min_radius, 1, len(starts))
        return LoadSpace(grid, model.box, starts, layout, radius)

    @staticmethod
    def _answer(
        network: Network, loads: Tensor, last: Tensor, after: OutageExcess | None
    ) -> tuple[Tensor, Tensor]:
        """The state to go on from, and the excess that is climbed."""
        head = network.head
        if isinstance(head, CompletionHead):
            placed = head.place(network.predict(loads))
            state, excess = head.balance(loads, head.solve(loads, placed, start=last, steps=2))
            last = torch.where(excess.amax(0) < 1e2, state.detach(), last)
            excess = excess[: head.physics.n_limit]
        else:
            state, excess = network(loads)
        return last, after(loads, state) if after else excess

    def _soft(self, excess: Tensor) -> Tensor:
        """Vio with rounded corners, which has a slope where nothing is violated yet."""
        if self._config.ascent == "voltage":
            return violation(excess)
        return softplus(excess, beta=1 / SOFTNESS).sum(0)

    def _has_converged(self, objectives: list[Tensor]) -> bool:
        # Only now and then, as a GPU must stop to answer.
        if len(objectives) <= WINDOW or (len(objectives) - 1) % 20 or objectives[-1].is_meta:
            return False
        change = (objectives[-1] - objectives[-1 - WINDOW]).abs() * self._grid.base_mva
        return bool(change < self._config.epsilon)


def steps_to_converge(answerer: Answerer, loads: Floats) -> Floats:
    """0 for a load whose repair finds no solution, as it would give no label."""
    found = answerer.answer(loads, SolveOptions(fallback=False, is_search=True))
    return found.steps * (found.status == FEASIBLE) * 1.0


def steps_to_security(answerer: Answerer, loads: Floats) -> Floats:
    """Those of the first round, and many more for a load that would need a further one."""
    found, verdicts = answerer.trained_securer().answer(loads, one_round=True)
    fails = [own is not None and not {*own.insecure} <= {*own.aside} for own in verdicts.rows]
    return (found.steps + FURTHER_ROUND * np.array(fails)) * (found.status != UNSOLVED) * 1.0


def worth_learning(mined: Mined, xi: float, box: Box, known: Floats, most: int) -> Mined:
    """The worst loads with Vio_phm >= xi, none nearly equal to a known or a worse one."""
    scale = box.gain / 2 / np.sqrt(max(1, int(np.count_nonzero(box.width))))
    points = torch.tensor(mined.loads * scale)
    taken = np.zeros(len(points), bool)
    for block in np.array_split(known, 1 + len(known) // 1024):
        taken |= (torch.cdist(points, torch.tensor(block * scale)) < DUPLICATE).any(1).numpy()
    keep: list[int] = []
    for row in np.argsort(-mined.worth, kind="stable"):
        if mined.violation[row] >= xi and not taken[row] and len(keep) < most:
            keep.append(row)
            taken |= ((points - points[row]).norm(dim=1) < DUPLICATE).numpy()
    return mined[np.array(keep, np.intp)]
