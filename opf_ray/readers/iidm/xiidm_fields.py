"""Every element and attribute of XIIDM that is known, and what becomes of it.

    name     modelled
    -name    cannot bear on the optimum: a label, or a control that the OPF replaces or holds

Digits, which tell an element's sides apart, are left out of the names.
"""

import io
import re
from collections.abc import Iterator
from xml.etree import ElementTree

from opf_ray.common.errors import InputError, some

# Of any equipment: its name, its place, and its solved state.
USUAL = "id name -fictitious bus connectableBus node voltageLevelId p q"
LIMITS = "selectedOperationalLimitsGroupId selectedOperationalLimitsGroupIds"
TAPS = (
    "lowTapPosition tapPosition solvedTapPosition -loadTapChangingCapabilities -regulating "
    "-regulationMode -regulationValue -targetV -targetDeadband"
)
BOUNDARY = (
    f"r x g b pairingKey ucteXnodeCode {LIMITS} generationTargetP generationTargetQ "
    "generationTargetV generationVoltageRegulationOn -generationMinP -generationMaxP"
)
ATTRIBUTES = {
    "network": "-caseDate -forecastDistance -sourceFormat -minimumValidationLevel",
    "substation": "-country -tso -geographicalTags",
    "voltageLevel": "nominalV lowVoltageLimit highVoltageLimit topologyKind",
    "busBreakerTopology": "",
    "nodeBreakerTopology": "-nodeCount",
    "bus": "v angle nodes fictitiousP fictitiousQ",
    "inj": "fictitiousP fictitiousQ",
    "busbarSection": "",
    "internalConnection": "",
    "switch": "open -kind -retained",
    "generator": "energySource minP maxP targetP targetQ targetV voltageRegulatorOn isCondenser "
    "equivalentLocalTargetV -ratedS",
    "battery": "targetP targetQ -minP -maxP",
    "minMaxReactiveLimits": "minQ maxQ",
    "reactiveCapabilityCurve": "",
    "point": "minQ maxQ",
    "load": "-loadType",
    "zipModel": "cp cq",
    "exponentialModel": "np nq",
    **dict.fromkeys(
        ("shunt", "shuntCompensator"),
        "sectionCount solvedSectionCount currentSectionCount bPerSection maximumSectionCount "
        "-voltageRegulatorOn -targetV -targetDeadband",
    ),
    "shuntLinearModel": "bPerSection gPerSection maximumSectionCount",
    "shuntNonLinearModel": "",
    "section": "g b",
    "staticVarCompensator": "bMin bMax regulating regulationMode voltageSetpoint voltageSetPoint "
    "reactivePowerSetpoint reactivePowerSetPoint",
    "line": f"r x g b {LIMITS}",
    "danglingLine": BOUNDARY,
    "boundaryLine": BOUNDARY,
    "tieLine": "danglingLineId boundaryLineId ucteXnodeCode id_ name_ r_ x_ g_ b_ xnodeP_ xnodeQ_ "
    f"-fictitious_ {LIMITS}",
    "twoWindingsTransformer": f"r x g b ratedU ratedS {LIMITS}",
    "threeWindingsTransformer": f"r x g b ratedU ratedS {LIMITS}",
    "ratioTapChanger": TAPS,
    "phaseTapChanger": TAPS,
    "step": "r x g b rho alpha",
    "operationalLimitsGroup": "",
    **dict.fromkeys(
        ("currentLimits", "apparentPowerLimits", "activePowerLimits"), "permanentLimit"
    ),
    "temporaryLimit": "value acceptableDuration",
    "hvdcLine": "r nominalV convertersMode activePowerSetpoint maxP converterStation",
    "vscConverterStation": "lossFactor voltageRegulatorOn voltageSetpoint reactivePowerSetpoint",
    "lccConverterStation": "lossFactor powerFactor",
    "ground": "",
    "hvdcAngleDroopActivePowerControl": "enabled -p -droop",
}
# With all that they hold. Of extensions, the reference and the positions are used.
WITHOUT_BEARING = frozenset(
    """property alias area terminalRef regulatingTerminal activePowerControl busbarSectionPosition
    position branchObservability injectionObservability measurements discreteMeasurements detail
    cgmesMetadataModels cgmesControlAreas cgmesSshMetadata cgmesSvMetadata cgmesTapChangers
    cimCharacteristics baseVoltageMapping cgmesLineBoundaryNode cgmesDanglingLineBoundaryNode
    cgmesBoundaryLineBoundaryNode coordinatedReactiveControl entsoeArea entsoeCategory
    generatorShortCircuit identifiableShortCircuit generatorConnectionLevel linePosition
    substationPosition referencePriorities referenceTerminals slackTerminal secondaryVoltageControl
    voltagePerReactivePowerControl remoteReactivePowerControl generatorRemoteReactivePowerControl
    twoWindingsTransformerPhaseAngleClock threeWindingsTransformerPhaseAngleClock
    synchronizedGeneratorProperties synchronousGeneratorProperties hvdcOperatorActivePowerRange
    observabilityArea""".split()
)
# Refused by name, but for DC equipment under --no-dc-lines.
DETAILED_DC = frozenset(
    "dcNode dcLine dcGround dcSwitch voltageSourceConverter lineCommutatedConverter".split()
)
REFUSED = {"voltageAngleLimit": "limits on the angle between two terminals are not modelled"}
KNOWN = {
    tag: {name.lstrip("-") for name in f"{USUAL} {names}".split()}
    for tag, names in ATTRIBUTES.items()
}
LoadModel = tuple[complex, complex]  # the shares of P (real) and Q that follow vm, and vm^2


def scan(content: bytes, *, dc_lines: bool) -> tuple[dict[str, LoadModel], list[str]]:
    """What pypowsybl's tables leave out: the loads' models, and notes on what is not known."""
    try:
        root = ElementTree.parse(io.BytesIO(content)).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"not well-formed XML: {error}") from None
    models, unknown, notes = {}, set[str](), []
    for parent, tag, element in _elements(root, root):
        if tag in DETAILED_DC and dc_lines:
            raise InputError(
                f"{tag} {element.get('id')}: detailed DC grids are not modelled; "
                "--no-dc-lines leaves them out"
            )
        if tag in REFUSED:
            raise InputError(f"{tag} {element.get('id')}: {REFUSED[tag]}")
        if tag in KNOWN:
            names = (re.sub(r"\d", "", name) for name in element.attrib if "{" not in name)
            unknown |= {f"{tag}.{name}" for name in names if name not in KNOWN[tag]}
        elif tag not in DETAILED_DC:
            unknown.add(tag)
        if tag == "hvdcAngleDroopActivePowerControl" and element.get("enabled") == "true":
            notes.append(f"{parent.get('id')}: its power does not follow the angle across it")
        if tag in ("zipModel", "exponentialModel"):
            models[parent.get("id", "")] = _load_model(element)
    if unknown:
        notes.append(f"not known, and not used: {some(sorted(unknown), 12)}")
    return models, notes


def _elements(
    parent: ElementTree.Element, element: ElementTree.Element
) -> Iterator[tuple[ElementTree.Element, str, ElementTree.Element]]:
    tag = re.sub(r"\d$", "", element.tag.rpartition("}")[2])
    if tag not in (*WITHOUT_BEARING, "extension"):
        yield parent, tag, element
    for child in element if tag in KNOWN or tag == "extension" else ():
        yield from _elements(element, child)


def _load_model(element: ElementTree.Element) -> LoadModel:
    def pair(p: str, q: str) -> tuple[float, float]:
        return float(element.get(p, 0)), float(element.get(q, 0))

    if "np" in element.attrib or "nq" in element.attrib:
        return from_exponents(*pair("np", "nq"))
    return complex(*pair("c1p", "c1q")), complex(*pair("c2p", "c2q"))


def from_exponents(of_p: float, of_q: float) -> LoadModel:
    """The parabola that vm^n touches at 1 p.u., which is vm^n itself for 0, 1 and 2."""
    squared = complex(of_p * (of_p - 1), of_q * (of_q - 1)) / 2
    return complex(of_p, of_q) - 2 * squared, squared
