"""The layout of a CGMES model, from its own terminals and switches.

Elements are numbered as pandapower's converter numbers them.
"""

import math
from collections import defaultdict
from functools import cached_property

from opf_ray.common.errors import InputError, some
from opf_ray.readers.iidm.cim import CimModel, CimObject
from opf_ray.readers.iidm.cim_fields import CONVERTERS, LOADS, PASSIVE, SWITCHES
from opf_ray.readers.iidm.layout import BOUNDARY_SIDE, Label, Layout, Place, solved_voltage
from opf_ray.readers.iidm.network import Network
from opf_ray.readers.iidm.xiidm_fields import LoadModel, from_exponents

CONNECTIVITY, TOPOLOGICAL = "Terminal.ConnectivityNode", "Terminal.TopologicalNode"
INVERTER = "PowerElectronicsConnection"
POWERS = [
    *(
        (f"{kind}.p", f"{kind}.q")
        for kind in (
            *("EnergyConsumer", "RotatingMachine", "EquivalentInjection"),
            *("ExternalNetworkInjection", INVERTER),
        )
    ),
    ("EnergySource.activePower", "EnergySource.reactivePower"),
]


def missing_objects(model: CimModel) -> list[str]:
    """The nodes and base voltages that are referred to and not there."""
    references = [
        (t, CONNECTIVITY if t.text(CONNECTIVITY) else TOPOLOGICAL)
        for t in model.of_kind("Terminal")
    ]
    references += [(level, "VoltageLevel.BaseVoltage") for level in model.of_kind("VoltageLevel")]
    missing = (
        source.text(name)
        for source, name in references
        if source.text(name) and not getattr(model.target(source, name), "is_defined", False)
    )
    return list(dict.fromkeys(missing))


def cim_layout(model: CimModel, network: Network, *, dc_lines: bool) -> Layout:
    return _Builder(model, network).build(dc_lines)


class _Builder:
    def __init__(self, model: CimModel, network: Network) -> None:
        self._model, self._network = model, network
        self._layout = Layout(takes_every_limit_set=True)
        self._terminals = defaultdict[str, list[CimObject]](list)
        for terminal in model.of_kind("Terminal"):
            self._terminals[terminal.text("Terminal.ConductingEquipment")].append(terminal)
        for terminals in self._terminals.values():
            terminals.sort(key=_sequence_number)
        nodes = model.of_kind("ConnectivityNode")
        self._has_breakers = any(not node.in_boundary for node in nodes)

    def build(self, dc_lines: bool) -> Layout:
        self._name_buses()
        self._close_switches()
        self._place_elements()
        self._name_branches()
        self._take_powers()
        self._name_injections()
        self._layout.number_the_rest(self._network)
        self._refuse_what_is_lost(dc_lines)
        self._note_lost_limits()
        return self._layout

    def _node_of(self, terminal: CimObject) -> str:
        if self._has_breakers:
            return terminal.text(CONNECTIVITY) or terminal.text(TOPOLOGICAL)
        return terminal.text(TOPOLOGICAL) or terminal.text(CONNECTIVITY)

    def _place(self, terminal: CimObject) -> Place:
        equipment = self._model.target(terminal, "Terminal.ConductingEquipment")
        is_connected = terminal.flag(
            "ACDCTerminal.connected", terminal.flag("Terminal.connected", True)
        )
        is_connected &= equipment is None or equipment.in_service
        return Place(node := self._node_of(terminal), is_connected and bool(node))

    def _name_buses(self) -> None:
        model, layout = self._model, self._layout
        nodes = model.of_kind("TopologicalNode")
        if self._has_breakers:
            used = dict.fromkeys(map(self._node_of, model.of_kind("Terminal")))
            direct = [model.objects.get(node) for node in used]
            nodes = model.of_kind("ConnectivityNode")
            nodes += [node for node in direct if node and node.kind == "TopologicalNode"]
        for k, node in enumerate(nodes):
            layout.buses[node.id] = Label(f"bus_{k}", node.name, node.id)
        for solved in model.of_kind("SvVoltage"):
            voltage = solved_voltage(solved.text("SvVoltage.v"), solved.text("SvVoltage.angle"))
            layout.voltages[solved.text("SvVoltage.TopologicalNode")] = voltage
        for node in model.of_kind("TopologicalNode"):
            if node.in_boundary and (base := model.target(node, "TopologicalNode.BaseVoltage")):
                layout.kilovolts[node.id] = base.number("BaseVoltage.nominalVoltage")
        within = [
            (n.id, n.text("ConnectivityNode.TopologicalNode"))
            for n in model.of_kind("ConnectivityNode")
        ]
        within += [
            (t.text(CONNECTIVITY), t.text(TOPOLOGICAL))
            for t in model.of_kind("Terminal")
            if self._place(t).is_connected
        ]
        for inner, topological in within:
            if inner and topological in layout.voltages:
                layout.voltages.setdefault(inner, layout.voltages[topological])
            if inner and topological in layout.kilovolts:
                layout.kilovolts[inner] = layout.kilovolts[topological]
            if inner and topological in layout.buses:
                layout.joined.append((inner, topological))

    def _close_switches(self) -> None:
        rated = []
        for switch in self._model.of_kind(*SWITCHES):
            places = [self._place(terminal) for terminal in self._terminals[switch.id]]
            is_open = switch.flag("Switch.open", switch.flag("Switch.normalOpen"))
            if len(places) == 2 and not is_open and all(place.is_connected for place in places):
                self._layout.joined.append((places[0].node, places[1].node))
                rated += [switch.name] * (switch.number("Switch.ratedCurrent") > 0)
        if rated:
            self._layout.notes.append(f"a closed switch has no flow, so no rating: {some(rated)}")

    def _place_elements(self) -> None:
        network, layout, objects = self._network, self._layout, self._model.objects
        for row, side, _ in network.terminals():
            terminal = objects.get(network.aliases.get((row.Index, f"CGMES.Terminal{side}"), ""))
            if terminal is not None:
                layout.places[row.Index, side] = self._place(terminal)
            else:  # what powsybl made of an injection in the solved state
                layout.places[row.Index, side] = self._place_of_injection(row.Index)
        if charged := [line.name for line in network.boundary_lines if line.b]:
            layout.notes.append(
                f"{some(charged)}: as in powsybl, the charging lies at the inner end"
            )
        unpaired = set[str]()
        for line in network.boundary_lines:
            terminal = objects[network.aliases[line.Index, "CGMES.Terminal_Boundary"]]
            place = self._place(terminal)
            if not line.paired and place.node in unpaired:  # each has its own injection
                place = place._replace(node=f"boundary of {line.Index}")
            unpaired.add(place.node)
            layout.places[line.Index, BOUNDARY_SIDE] = place
            if self._terminals[line.Index][:1] == [terminal]:
                layout.reversed.add(line.Index)

    def _place_of_injection(self, element: str) -> Place:
        injection = self._model.objects.get(element)
        if injection is None or injection.kind != "SvInjection":
            raise InputError(f"pypowsybl made the element {element}, which is not in the file")
        node = injection.text("SvInjection.TopologicalNode")
        within = (
            n
            for n in self._model.of_kind("ConnectivityNode")
            if n.text("ConnectivityNode.TopologicalNode") == node
        )
        return Place(node if node in self._layout.buses else next((n.id for n in within), ""), True)

    def _name_branches(self) -> None:
        for table, kind, terminals in (
            *(("line", "ACLineSegment", 2), ("trafo", "PowerTransformer", 2)),
            *(("trafo3w", "PowerTransformer", 3), ("impedance", "EquivalentBranch", 2)),
            ("impedance", "SeriesCompensator", 2),
        ):
            for branch in sorted(self._model.of_kind(kind), key=lambda found: found.id):
                if len(self._terminals[branch.id]) == terminals:
                    self._layout.number(table, branch.id, branch.name)
                    self._join_if_shorted(branch)

    def _join_if_shorted(self, branch: CimObject) -> None:
        """powsybl makes a switch of a line without impedance."""
        if (branch.id, 1) not in self._layout.places and branch.id in self._switch_ids:
            first, second = (self._place(terminal) for terminal in self._terminals[branch.id])
            if first.is_connected and second.is_connected:
                self._layout.joined.append((first.node, second.node))

    @cached_property
    def _switch_ids(self) -> set[str]:
        return {switch.Index for switch in self._network.switches}

    def _take_powers(self) -> None:
        """powsybl takes 0, without a word, where any other field of the hypothesis is absent."""
        absent = []
        for element in self._terminals:
            if (equipment := self._model.objects.get(element)) is None:
                continue
            for of_p, of_q in POWERS:
                if equipment.text(of_p):
                    q = equipment.number(of_q) if equipment.text(of_q) else 0.0
                    self._layout.drawn[element] = complex(equipment.number(of_p), q)
            if equipment.kind in LOADS and element not in self._layout.drawn:
                absent.append(equipment.name or element)
        if absent:
            self._layout.notes.append(f"{some(absent)}: no power in the steady state hypothesis")

    def _note_lost_limits(self) -> None:
        model, lost = self._model, dict[str, None]()
        kept = self._network.grouped("operational_limits", show_inactive_sets=True)
        for limit in model.of_kind("CurrentLimit", "ApparentPowerLimit", "ActivePowerLimit"):
            limits = model.target(limit, "OperationalLimit.OperationalLimitSet")
            terminal = model.target(limits, "OperationalLimitSet.Terminal")
            equipment = model.target(terminal, "Terminal.ConductingEquipment")
            equipment = equipment or model.target(limits, "OperationalLimitSet.Equipment")
            if equipment is not None and equipment.id not in kept:
                lost[str(equipment)] = None
        if lost:
            self._layout.notes.append(f"the limits of {some(lost)} are NOT USED")

    def _regulates_voltage(self, unit: CimObject) -> bool:
        control = self._model.target(unit, "RegulatingCondEq.RegulatingControl")
        if control is None or not control.text("RegulatingControl.mode").endswith(".voltage"):
            return False
        return control.flag("RegulatingControl.enabled")

    def _name_injections(self) -> None:
        model, layout = self._model, self._layout
        infeeds, machines = (
            model.of_kind(kind) for kind in ("ExternalNetworkInjection", "SynchronousMachine")
        )
        priority = {
            unit.id: unit.number(f"{unit.kind}.referencePriority") for unit in (*infeeds, *machines)
        }
        ranked = [
            priority[unit.id] for unit in (*infeeds, *machines) if self._regulates_voltage(unit)
        ]
        first = min((rank for rank in ranked if rank > 0), default=math.nan)
        for infeed in infeeds:
            if infeed.flag("RegulatingCondEq.controlEnabled"):
                layout.number(
                    "ext_grid" if priority[infeed.id] == first else "gen", infeed.id, infeed.name
                )
            else:
                layout.number("sgen", infeed.id, infeed.name)
                layout.scheduled.update([] if priority[infeed.id] > 0 else [infeed.id])
        for machine in machines:
            layout.number(
                "gen" if self._regulates_voltage(machine) else "sgen", machine.id, machine.name
            )
        for source in model.of_kind("EnergySource"):
            if (kilovolts := source.number("EnergySource.voltageMagnitude")) > 0:
                layout.sources[source.id] = kilovolts
            layout.number(
                "ext_grid" if source.id in layout.sources else "sgen", source.id, source.name
            )
        for inverter in model.of_kind(INVERTER):
            self._add_inverter(inverter)
        for load in model.of_kind(*LOADS):
            layout.number("load", load.id, load.name)
            if response := model.target(load, "EnergyConsumer.LoadResponse"):
                layout.load_models[load.id] = _load_model(response)
        for motor in model.of_kind("AsynchronousMachine"):
            layout.number("motor", motor.id, motor.name)
        for ward in model.of_kind("EquivalentInjection"):
            regulates = ward.flag("EquivalentInjection.regulationStatus")
            layout.number("xward" if regulates else "ward", ward.id, ward.name)
        for shunt in model.of_kind("LinearShuntCompensator", "NonlinearShuntCompensator"):
            layout.number("shunt", shunt.id, shunt.name)

    def _add_inverter(self, inverter: CimObject) -> None:
        layout = self._layout
        layout.number("sgen", inverter.id, inverter.name)
        if (inverter.id, 1) not in layout.places and self._terminals[inverter.id]:
            layout.places[inverter.id, 1] = self._place(self._terminals[inverter.id][0])
            layout.further_loads += [inverter.id] * (inverter.id in layout.drawn)

    def _refuse_what_is_lost(self, dc_lines: bool) -> None:
        """Equipment that powsybl has passed over."""
        at_boundary = set(self._network.property_of("CGMES.EquivalentInjection").values())
        boundary_nodes = {
            node for node in self._layout.buses if self._model.objects[node].in_boundary
        }
        lost = []
        for element, terminals in self._terminals.items():
            equipment, places = self._model.objects.get(element), list(map(self._place, terminals))
            if equipment is None or equipment.kind in (*PASSIVE, *SWITCHES):
                continue
            is_kept = (element, 1) in self._layout.places or element in self._switch_ids
            is_outside = (
                all(place.node in boundary_nodes for place in places) or element in at_boundary
            )
            is_left_out = equipment.kind in CONVERTERS and not dc_lines
            if not (is_kept or is_outside or is_left_out) and any(p.is_connected for p in places):
                lost.append(equipment)
        if lost:
            hint = "; --no-dc-lines leaves it out" * (lost[0].kind in CONVERTERS)
            raise InputError(f"{some(lost)}: not modelled, or its data is incomplete{hint}")


def _sequence_number(terminal: CimObject) -> float:
    numbers = (terminal.number(f"{kind}.sequenceNumber") for kind in ("ACDCTerminal", "Terminal"))
    return next((number for number in numbers if number == number), 0.0)


def _load_model(response: CimObject) -> LoadModel:
    def value(name: str) -> float:
        number = response.number(f"LoadResponseCharacteristic.{name}")
        return 0.0 if math.isnan(number) else number

    if response.flag("LoadResponseCharacteristic.exponentModel"):
        return from_exponents(value("pVoltageExponent"), value("qVoltageExponent"))
    shares = []
    for part in ("Current", "Impedance"):
        wholes = (
            sum(value(f"{power}Constant{kind}") for kind in ("Power", "Current", "Impedance"))
            for power in "pq"
        )
        shares.append(
            complex(
                *(
                    value(f"{power}Constant{part}") / (whole or 1)
                    for power, whole in zip("pq", wholes, strict=True)
                )
            )
        )
    return shares[0], shares[1]
