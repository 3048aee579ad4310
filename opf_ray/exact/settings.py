"""How an attempt at a row goes about it, and when it is content."""

from opf_ray.kernels.records import Record


class Settings(Record):
    tolerance: float  # p.u., on the balance and the limits
    stationarity: float  # relative to the largest price
    gap: float  # relative to the cost
    max_steps: int
    penalty: float  # of a unit of violation at first, in typical marginal costs
    push: float  # a start's least slack, in square roots of the barrier
    flow_alert: float  # a flow limit is watched from this share of its rating on
    angle_alert: float  # and an angle limit from this many radians away
    link_alert: float  # and a ramp from this share of its limit
    longest_step: float  # of an angle across a branch, or of log vm
    correction: float  # the weight of Mehrotra's second-order term
    trusted_steps: int  # for this many, the start is taken to be near the optimum, and:
    centring: float  # a step aims to keep at most this share of the gap
    damping: float  # at least this keeps steps short where the cost is flat
    dual_left: float  # steps that leave less of the start's dual residual count as stationary
    soft_pins: bool  # fixed voltages and powers may give way too
    gives_up: bool  # at the first sign that there is no solution
    keeps_penalty: bool  # linked rows end at the optimum of this penalty, whatever it violates


def settings(**changes: float) -> Settings:
    """Those of a first attempt at an optimum, but for `changes`."""
    first = {
        "tolerance": 8e-7,
        "stationarity": 1e-4,
        "gap": 9e-7,
        "max_steps": 160,
        "penalty": 1e2,
        "push": 2.0,
        "flow_alert": 0.8,
        "angle_alert": 0.1,
        "link_alert": 0.5,
        "longest_step": 0.5,
        "correction": 1.0,
        "centring": 0.5,
        "damping": 0.0,
        "trusted_steps": 0,
        "dual_left": 0.0,
        "soft_pins": False,
        "gives_up": False,
        "keeps_penalty": False,
    }
    return Settings(**first | changes)  # type: ignore[arg-type]
