"""The equations in torch and in NumPy agree, and gradients match finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.api import ext2int, makeYbus
from scipy import sparse
from scipy.sparse.linalg import splu

from opf_ray import load_grid
from opf_ray.grid import equations
from opf_ray.inference.power_flow import fixed_jacobian
from opf_ray.labeling.labeler import nominal_optimum
from opf_ray.learning import heads
from opf_ray.learning.division import SparseDivision
from opf_ray.learning.layout import choose_layout
from opf_ray.learning.network import Network
from opf_ray.learning.physics import Physics, violation
from opf_ray.learning.tensors import columns, rows
from opf_ray.readers.builtin import ieee_case
from opf_ray.tables.columns import constraint_names


@pytest.mark.parametrize("name", ["case57", "case300"])
def test_admittances_equal_pypowers(name):
    case = ext2int(ieee_case(name))
    theirs = makeYbus(case["baseMVA"], case["bus"], case["branch"])[0]
    assert abs(equations.bus_admittance(load_grid(name)) - theirs).max() < 1e-9


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from(["current", "power"]))
def test_torch_equals_numpy(six_bus, seed, flow_limit):
    grid, random = load_grid(six_bus, flow_limit=flow_limit), np.random.default_rng(seed)
    loads = random.normal(size=(3, grid.n_input))
    state = equations.flat_start(grid) + random.normal(0, 0.2, (3, grid.n_state))
    found = rows(Physics(grid).excess(columns(loads), columns(state)))
    np.testing.assert_allclose(found, equations.excess(grid, loads, state), atol=1e-11)
    assert found.shape[1] == len(constraint_names(grid))


def test_physics_gradient(six_bus, six_bus_labels):
    noise = np.random.default_rng(0).normal(0, 0.02, (2, six_bus.n_state))
    inputs = columns(six_bus_labels.loads[:2]), columns(six_bus_labels.state[:2] + noise)
    assert torch.autograd.gradcheck(Physics(six_bus).excess, [x.requires_grad_() for x in inputs])


def test_analytic_jacobian_equals_autograd(six_bus, six_bus_labels):
    physics, one = Physics(six_bus), six_bus_labels[:1]
    automatic = torch.autograd.functional.jacobian(
        lambda state: physics.shortfall(columns(one.loads), state),
        columns(one.state),
    )
    np.testing.assert_allclose(
        equations.balance_jacobian(six_bus, one.state[0]).toarray(), automatic.squeeze(), atol=1e-10
    )


def test_gradient_through_the_voltage_head(six_bus, six_bus_labels, models):
    network = Network(six_bus, models["voltage"]).double().eval()
    loads = columns(1.05 * six_bus_labels.loads[:2]).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: violation(network(x)[1]), loads)


@pytest.mark.parametrize("dense_up_to", [0, 600])
def test_gradient_through_the_power_flow(six_bus, six_bus_labels, models, monkeypatch, dense_up_to):
    """It uses the fixed Jacobian, so it is exact at the base state and close elsewhere."""
    monkeypatch.setattr(heads, "MAX_DENSE_UNKNOWNS", dense_up_to)
    model, loads = models["completion"], columns(six_bus_labels.loads.mean(0, keepdims=True))
    base = rows(Network(six_bus, model)(loads)[0])[0]
    network = Network(six_bus, replace(model, layout=replace(model.layout, base=base)))
    network.double().eval().head.fixed_steps = 30
    assert torch.autograd.gradcheck(lambda x: network(x)[0], loads.requires_grad_(), atol=1e-4)


def test_the_sparse_factors_divide_alike_on_a_cpu_and_in_stages():
    random = np.random.default_rng(0)
    matrix = sparse.random(60, 60, 0.06, random_state=1) + sparse.eye(60)
    division, right = SparseDivision(splu(matrix.tocsc())), random.normal(size=(60, 19))
    for factors, dense in ((division.plain, matrix), (division.transposed, matrix.T)):
        expected = np.linalg.solve(dense.toarray(), right)
        for divide in (factors, factors.in_stages()):
            np.testing.assert_allclose(divide(torch.tensor(right)), expected, atol=1e-10)


def test_a_large_grid_divides_in_few_stages():
    grid = load_grid("pglib_opf_case1354_pegase")
    layout = choose_layout(grid, "completion", nominal_optimum(grid).state)
    factors = SparseDivision(fixed_jacobian(grid, layout)[1]).plain
    staged = factors.in_stages()
    right = torch.tensor(np.random.default_rng(0).normal(size=(len(layout.unknown), 3)))
    np.testing.assert_allclose(staged(right), factors(right), atol=1e-9)
    assert len(staged.lower.parts) + len(staged.upper.parts) <= 20


def test_dre_is_the_papers_formula_and_lets_a_stray_output_return():
    x, low, high = (
        torch.tensor([-2.0, 0.5, 3.0, 3.0], requires_grad=True),
        torch.tensor(0.0),
        torch.tensor(1.0),
    )
    clamped = heads.dre(x, low, high, recover=True)
    assert clamped.equal((x - low).relu() - (x - high).relu() + low)
    clamped.backward(torch.tensor([-1.0, 1.0, 1.0, -1.0]))
    assert x.grad.tolist() == [-1, 1, 1, 0]
