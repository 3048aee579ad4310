"""The residual of the optimality conditions at a point, and their matrix.

With g the power balance and h the limits, the Lagrangian is weight * cost + price' g + z' h. The
limits' own variables, the generators and the overloads are eliminated by formula. That leaves one
4x4 block for each entry of the bus admittance matrix:

    [ Hessian + dh' barrier dh        dg'                  ]
    [ dg                              -1 / curvature of pg ]
"""

from opf_ray.exact import balance, condensing, further_terms, kinds, limits, windings
from opf_ray.exact.problem import Problem
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels.compiling import kernel


@kernel
def evaluate(problem: Problem, work: Workspace, settings: Settings) -> None:
    assemble(problem, work, settings)
    condensing.condense(problem, work, settings)
    limits.measure(problem, work)


@kernel
def assemble(problem: Problem, work: Workspace, settings: Settings) -> None:
    balance.at_buses(problem, work)
    balance.at_generators(problem, work)
    windings.move(problem, work)
    balance.at_branches(problem, work, settings)
    further_terms.add_to_equations(problem, work)
    further_terms.add_derivatives(problem, work)

    limits.on_flows(problem, work, settings)  # in the order of `kinds.KINDS`
    limits.on_angles(problem, work, settings)
    limits.on_overloads(problem, work, settings)
    limits.on_voltages(problem, work, settings)
    limits.on_further(problem, work, settings, kinds.CONSTRAINT)
    limits.on_further(problem, work, settings, kinds.HEADROOM)
    limits.on_generation(problem, work, settings)
    limits.on_links(problem, work, settings)
    limits.on_breakpoints(problem, work)
