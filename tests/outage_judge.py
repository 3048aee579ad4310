"""What `runpp` makes of a dispatch after each outage."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.converter.pypower import from_ppc
from pandapower.topology import unsupplied_buses

from opf_ray.readers.builtin import pglib_path
from opf_ray.readers.matlab import parse_case

from nets import limit

TOLERANCE = 1e-4
CHANGED = [
    *"line trafo trafo3w impedance dcline gen sgen load ext_grid".split(),
    *"res_gen res_sgen res_load res_ext_grid".split(),
]


def _run(net):
    try:
        pp.runpp(
            net,
            enforce_q_lims=True,
            trafo_model=net.get("model", "t"),
            init="dc",
            numba=False,
            max_iteration=15,
        )
    except pp.LoadflowNotConverged:
        return False
    return True


class NetJudge:
    """A verdict is the voltages, or None without a power flow, and the largest excess in p.u."""

    def __init__(self, net, rating=1.0, wider=0.0):
        self.net, self.rating, self.wider = copy.deepcopy(net), rating, wider

    def take(self, result, row):
        result.write_to(self.net, row)
        self.net.pop("intact", None)

    def elements(self, name):
        return [
            (kind, int(index)) for kind, index in (own.rsplit("_", 1) for own in name.split("+"))
        ]

    def overload(self):
        net, worst = self.net, -np.inf
        for kind, size in (
            (
                "line",
                net.line.max_i_ka
                * net.line.df
                * net.line.parallel
                * net.bus.vn_kv[net.line.from_bus].to_numpy()
                * 3**0.5,
            ),
            ("trafo", net.trafo.sn_mva),
            ("trafo3w", net.trafo3w.sn_lv_mva),
        ):
            over = (
                net[f"res_{kind}"].loading_percent
                - limit(net[kind], "max_loading_percent") * self.rating
            )
            worst = np.nanmax([worst, *(over / 100 * size / net.sn_mva)])
        return worst

    def _share(self, lost):
        """By steps, in which those at their limit drop out."""
        gens = self.net.gen
        slack = self.net.ext_grid.iloc[0]
        power = np.r_[gens.p_mw, self.net.res_ext_grid.p_mw.iloc[0]]
        weight = np.r_[gens.max_p_mw * gens.in_service, slack.max_p_mw * slack.in_service]
        sign, side = (1, "max_p_mw") if lost > 0 else (-1, "min_p_mw")
        bound, lost = np.r_[gens[side], slack[side]], abs(lost)
        while lost > 1e-9 and (free := (sign * (bound - power) > 1e-12) & (weight > 0)).any():
            more = np.minimum(lost * weight / (weight @ free), sign * (bound - power)) * free
            power, lost = power + sign * more, lost - more.sum()
        gens["p_mw"] = power[:-1]
        return lost / self.net.sn_mva

    def _take_out(self, elements):
        """Returns the generation that is lost, less the load."""
        net = self.net
        for kind, index in elements:
            if kind in ("line", "trafo") and net[kind].parallel[index] > 1:
                net[kind].loc[index, "parallel"] -= 1
            else:
                net[kind].loc[index, "in_service"] = False
        if not net.ext_grid.in_service.any():
            net.gen.loc[net.gen.max_p_mw.idxmax(), "slack"] = True
        cut_off, lost = list(unsupplied_buses(net)), 0.0
        for kind, sign in (("ext_grid", 1), ("gen", 1), ("sgen", 1), ("load", -1)):
            is_lost = ~net[kind].in_service | net[kind].bus.isin(cut_off)
            net[kind]["in_service"] = ~is_lost
            lost += sign * net[f"res_{kind}"].p_mw[is_lost].sum()
        return lost

    def after(self, name, moves=()):
        """`moves` are pairs of a generator and its change."""
        net, lacking = self.net, 0.0
        if "intact" not in net:
            assert _run(net)
            net["intact"] = {table: net[table].copy() for table in CHANGED}
        if lost := self._take_out(self.elements(name)):
            lacking = self._share(lost)
        for element, change in moves:
            ((kind, index),) = self.elements(element)
            if kind != "ext_grid":
                net[kind].loc[index, "p_mw"] += change
        vm = net.res_bus.vm_pu.copy() if _run(net) else None
        excess = np.inf
        if vm is not None:
            beyond = np.fmax(vm - limit(net.bus, "max_vm_pu"), limit(net.bus, "min_vm_pu") - vm)
            excess = np.nanmax([self.overload(), lacking, *(beyond - self.wider)])
        net.update({table: frame.copy() for table, frame in net["intact"].items()})
        return vm, excess


class CaseJudge(NetJudge):
    """For a PGLib case with one generator at a bus, whose ratings are of apparent power."""

    def __init__(self, name, rating=1.0, wider=0.0):
        self.case, self.rating, self.wider = parse_case(pglib_path(name).read_text()), rating, wider

    def take(self, result, row):
        case, ours = copy.deepcopy(self.case), result.to_pandas().iloc[row]
        loads = dict(
            zip(
                result._table.grid.names.loads,
                result._table.scenarios.inputs[row].reshape(-1, 2),
                strict=True,
            )
        )
        for bus in case["bus"]:
            bus[2:4], bus[9] = loads.get(f"load_{bus[0]:.0f}", 0), 100
        for k, gen in enumerate(case["gen"], 1):
            gen[1], gen[5] = ours[f"gen_{k}_p_mw"], ours[f"bus_{gen[0]:.0f}_vm_pu"]
        self.net = from_ppc(case | {"version": "2"})
        self.net["model"] = "pi"

    def elements(self, name):
        kinds = [own.rsplit("_", 1) for own in name.split("+")]
        rows = [self.net._from_ppc_lookups[kind].iloc[int(k) - 1] for kind, k in kinds]
        return [(row.element_type, int(row.element)) for row in rows]

    def overload(self):
        lookup, worst = self.net._from_ppc_lookups["branch"], -np.inf
        for kind, own in lookup.groupby("element_type"):
            flows = self.net[f"res_{kind}"].loc[own.element].to_numpy()
            size = np.fmax(np.hypot(*flows[:, :2].T), np.hypot(*flows[:, 2:4].T))
            worst = np.nanmax([worst, *(size - self.case["branch"][own.index, 5] * self.rating)])
        return worst / self.case["baseMVA"]


def assert_same_verdicts(judge, result, row=0, actions=None):
    """Returns the insecure outages. One within rounding of the tolerance may go either way."""
    verdict, names = result._table.verdicts.rows[row], np.array(result._table.security.names)
    judge.take(result, row)
    for k in np.setdiff1d(np.arange(len(names)), verdict.unstudied):
        moves = ()
        if actions is not None:
            listed = actions[(actions.scenario == row + 1) & (actions.outage == names[k])]
            assert listed.change_mw.sum() == pytest.approx(0, abs=1e-9)
            moves = zip(listed.element, listed.change_mw, strict=True)
        excess = judge.after(names[k], moves)[1]
        assert (k in verdict.insecure) == (excess > TOLERANCE) or abs(excess - TOLERANCE) < 1e-6, (
            names[k],
            excess,
        )
    return names[verdict.insecure].tolist()
