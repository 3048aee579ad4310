"""Every class and field of CGMES that is known, and what becomes of it.

    name     modelled
    -name    cannot bear on the optimum: a label, data for short circuits, or a control that the
             OPF replaces or holds

A field counts under the class that declares it. A class without fields of its own is listed too.
The profiles for diagrams, geography and dynamics have no bearing as a whole.
"""

from collections import Counter

from opf_ray.common.errors import some
from opf_ray.readers.iidm.cim import CimModel

SWITCHES = (
    *("Switch", "Breaker", "Disconnector", "LoadBreakSwitch", "ProtectedSwitch", "Jumper", "Fuse"),
    *("GroundDisconnector", "DisconnectingCircuitBreaker", "Recloser", "Sectionaliser"),
)
LOADS = ("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply")
UNITS = tuple(
    f"{kind}GeneratingUnit" for kind in ("", "Thermal", "Hydro", "Wind", "Solar", "Nuclear")
)
CONVERTERS = ("VsConverter", "CsConverter")
ZERO_SEQUENCE = "-r0 -x0 -b0 -g0 -r2 -x2"
FIELDS = {
    **dict.fromkeys(
        (*SWITCHES, *LOADS, *UNITS, "ReactiveCapabilityCurve", "VsCapabilityCurve"), ""
    ),
    **dict.fromkeys(("PhaseTapChangerTable", "RatioTapChangerTable", "TapChangerControl"), ""),
    **dict.fromkeys(("PhaseTapChangerSymmetrical", "NonlinearShuntCompensator", "Junction"), ""),
    **dict.fromkeys(
        ("CurrentLimit", "ApparentPowerLimit", "ActivePowerLimit"), "value normalValue"
    ),
    "VoltageLimit": "value normalValue",
    "IdentifiedObject": "mRID name -description -shortName -energyIdentCodeEic -aliasName "
    "-DiagramObjects",
    "Equipment": "inService EquipmentContainer -aggregate -normallyInService",
    "ConductingEquipment": "BaseVoltage",
    "BaseVoltage": "nominalVoltage",
    "VoltageLevel": "BaseVoltage Substation highVoltageLimit lowVoltageLimit",
    "Bay": "VoltageLevel",
    "BusbarSection": "-ipMax",
    "ACDCTerminal": "connected sequenceNumber -BusNameMarker",
    "Terminal": "ConductingEquipment ConnectivityNode TopologicalNode connected sequenceNumber "
    "-phases",
    "ConnectivityNode": "ConnectivityNodeContainer TopologicalNode -boundaryPoint {ends}",
    "TopologicalNode": "BaseVoltage ConnectivityNodeContainer -boundaryPoint -ReportingGroup "
    "{ends}",
    "Switch": "open normalOpen -retained -locked ratedCurrent",
    "Conductor": "-length",
    "ACLineSegment": "r x bch gch -b0ch -g0ch -shortCircuitEndTemperature {zero}",
    "SeriesCompensator": "r x -varistorPresent -varistorRatedCurrent -varistorVoltageThreshold "
    "{zero}",
    "EquivalentEquipment": "-EquivalentNetwork",
    "EquivalentBranch": "r x r21 x21 "
    + " ".join(
        f"-{sequence}{part}{way}"
        for sequence in ("positive", "negative", "zero")
        for part in "RX"
        for way in ("12", "21")
    ),
    "EquivalentShunt": "b g",
    "EquivalentInjection": "p q minQ maxQ regulationCapability regulationStatus regulationTarget "
    "ReactiveCapabilityCurve -minP -maxP -r -x {zero}",
    "PowerTransformer": "-beforeShCircuitHighestOperatingCurrent -isPartOfGeneratorUnit "
    "-beforeShCircuitHighestOperatingVoltage -beforeShortCircuitAnglePf -highSideMinOperatingU "
    "-operationalValuesConsidered -vectorGroup",
    "TransformerEnd": "BaseVoltage Terminal endNumber -grounded -rground -xground",
    # CGMES leaves a vector group's shift out of its power flows.
    "PowerTransformerEnd": "PowerTransformer r x b g ratedU ratedS -connectionKind "
    "-phaseAngleClock {zero}",
    "TapChanger": "step normalStep neutralStep lowStep highStep neutralU -ltcFlag -controlEnabled "
    "-TapChangerControl -initialDelay -subsequentDelay",
    "RatioTapChanger": "TransformerEnd RatioTapChangerTable stepVoltageIncrement -tculControlMode",
    "PhaseTapChanger": "TransformerEnd",
    "PhaseTapChangerLinear": "stepPhaseShiftIncrement xMax xMin",
    "PhaseTapChangerNonLinear": "voltageStepIncrement xMax xMin",
    "PhaseTapChangerAsymmetrical": "windingConnectionAngle",
    "PhaseTapChangerTabular": "PhaseTapChangerTable",
    "TapChangerTablePoint": "step ratio r x g b",
    "RatioTapChangerTablePoint": "RatioTapChangerTable",
    "PhaseTapChangerTablePoint": "PhaseTapChangerTable angle",
    "EnergyConsumer": "p q LoadResponse -pfixed -qfixed -pfixedPct -qfixedPct",
    "ConformLoad": "-LoadGroup",
    "NonConformLoad": "-LoadGroup",
    "LoadResponseCharacteristic": "exponentModel pVoltageExponent qVoltageExponent "
    "pConstantPower pConstantCurrent pConstantImpedance qConstantPower qConstantCurrent "
    "qConstantImpedance -pFrequencyExponent -qFrequencyExponent",
    "EnergySource": "activePower reactivePower voltageMagnitude -voltageAngle -nominalVoltage "
    "-EnergySchedulingType -r -x -rn -xn -pMin -pMax {zero}",
    "RegulatingCondEq": "RegulatingControl controlEnabled",
    "RegulatingControl": "Terminal mode enabled targetValue targetValueUnitMultiplier -discrete "
    "-targetDeadband -minAllowedTargetValue -maxAllowedTargetValue",
    "RotatingMachine": "GeneratingUnit p q -ratedS -ratedU -ratedPowerFactor",
    "SynchronousMachine": "minQ maxQ InitialReactiveCapabilityCurve referencePriority type "
    "operatingMode -qPercent -earthing -earthingStarPointR -earthingStarPointX -ikk -mu -r "
    "-satDirectSubtransX -satDirectSyncX -satDirectTransX -shortCircuitRotorType "
    "-voltageRegulationRange {zero}",
    "AsynchronousMachine": "-asynchronousMachineType -converterFedDrive -efficiency -iaIrRatio "
    "-polePairNumber -ratedMechanicalPower -reversible -rxLockedRotorRatio -nominalFrequency "
    "-nominalSpeed",
    # Its costs are left to a note, as they would bear on the optimum.
    "GeneratingUnit": "minOperatingP maxOperatingP -initialP -nominalP -normalPF -longPF -shortPF "
    "-genControlSource -governorSCD -maximumAllowableSpinningReserve -ratedGrossMaxP -startupTime "
    "-ratedGrossMinP -ratedNetMaxP -totalEfficiency -startupCost",
    "HydroGeneratingUnit": "-HydroPowerPlant -energyConversionCapability -dropHeight -turbineType",
    "WindGeneratingUnit": "-windGenUnitType -WindPowerPlant",
    "SolarGeneratingUnit": "-SolarPowerPlant",
    "ThermalGeneratingUnit": "-CAESPlant -CogenerationPlant -CombinedCyclePlant",
    "PowerElectronicsConnection": "p q -minQ -maxQ -ratedS -ratedU -PowerElectronicsUnit",
    "Curve": "-curveStyle -xUnit -y1Unit -y2Unit",
    "CurveData": "Curve xvalue y1value y2value",
    "ExternalNetworkInjection": "p q minP maxP minQ maxQ referencePriority -governorSCD -ikSecond "
    "-voltageFactor "
    + " ".join(
        f"-{end}{name}"
        for end in ("min", "max")
        for name in ("InitialSymShCCurrent", "R0ToX0Ratio", "R1ToX1Ratio", "Z0ToZ1Ratio")
    ),
    "ShuntCompensator": "sections normalSections maximumSections -nomU -grounded -aVRDelay "
    "-switchOnCount -switchOnDate -voltageSensitivity",
    "LinearShuntCompensator": "bPerSection gPerSection -b0PerSection -g0PerSection",
    "NonlinearShuntCompensatorPoint": "NonlinearShuntCompensator sectionNumber b g {zero}",
    "StaticVarCompensator": "capacitiveRating inductiveRating q sVCControlMode voltageSetPoint "
    "-slope",
    "OperationalLimit": "OperationalLimitSet OperationalLimitType",
    "OperationalLimitSet": "Terminal Equipment",
    "OperationalLimitType": "acceptableDuration direction isInfiniteDuration kind limitType",
    "ACDCConverter": "PccTerminal p q targetPpcc targetUdc ratedUdc poleLossP -idc -udc -uc "
    "-idleLoss -resistiveLoss -switchingLoss -baseS -maxUdc -minUdc -maxP -minP -numberOfValves "
    "-valveU0",
    "VsConverter": "CapabilityCurve pPccControl qPccControl targetQpcc targetUpcc -delta -droop "
    "-droopCompensation -qShare -uf -uv -maxModulationIndex -maxValveCurrent -targetPhasePcc "
    "-targetPowerFactorPcc -targetPWMfactor",
    "CsConverter": "operatingMode pPccControl -alpha -gamma -targetAlpha -targetGamma -targetIdc "
    "-maxAlpha -minAlpha -maxGamma -minGamma -maxIdc -minIdc -ratedIdc",
    "DCLineSegment": "resistance -inductance -capacitance -length -PerLengthParameter",
    "SvVoltage": "TopologicalNode v angle",
    "SvPowerFlow": "Terminal p q",
    "SvInjection": "TopologicalNode pInjection qInjection",
    "SvTapStep": "TapChanger position",
    "SvShuntCompensatorSections": "ShuntCompensator sections",
}
SHARED = {
    "zero": ZERO_SEQUENCE,
    "ends": " ".join(
        f"-{end}End{name}" for end in ("from", "to") for name in ("IsoCode", "Name", "NameTso")
    ),
}
# No field of these has a bearing. DC equipment but the lines only joins the converters.
WITHOUT_BEARING = frozenset(
    """Model FullModel Description GeographicalRegion SubGeographicalRegion Substation Line
    BoundaryPoint BusNameMarker ReportingGroup EquivalentNetwork LoadArea SubLoadArea LoadGroup
    ConformLoadGroup NonConformLoadGroup ControlArea ControlAreaGeneratingUnit TieFlow
    EnergySchedulingType FossilFuel HydroPowerPlant HydroPump WindPowerPlant SolarPowerPlant
    CAESPlant CogenerationPlant CombinedCyclePlant GrossToNetActivePowerCurve PowerElectronicsUnit
    PhotoVoltaicUnit PowerElectronicsWindUnit BatteryUnit TopologicalIsland DCTopologicalIsland
    SvStatus SvSwitch MutualCoupling PetersenCoil GroundingImpedance EarthFaultCompensator Ground
    SurgeArrester WaveTrap CurrentTransformer PotentialTransformer FaultIndicator PostLineSensor
    AuxiliaryEquipment Measurement MeasurementValue MeasurementValueSource MeasurementValueQuality
    Analog AnalogValue AnalogLimit AnalogLimitSet AnalogControl Discrete DiscreteValue Accumulator
    AccumulatorValue StringMeasurement StringMeasurementValue Command SetPoint Control
    ValueAliasSet ValueToAlias Season DayType RegularTimePoint BasicIntervalSchedule
    RegularIntervalSchedule SeasonDayTypeSchedule ConformLoadSchedule NonConformLoadSchedule
    RegulationSchedule TapSchedule SwitchSchedule Name NameType NameTypeAuthority
    PowerSystemResource PSRType DCNode DCTopologicalNode DCTerminal DCBaseTerminal
    ACDCConverterDCTerminal DCConverterUnit DCConductingEquipment DCGround DCLine DCBusbar DCSwitch
    DCBreaker DCDisconnector DCSeriesDevice DCShunt DCChopper PerLengthDCLineParameter""".split()
)
# These have terminals, and carry no power in a balanced steady state.
PASSIVE = frozenset(("BusbarSection", "Junction", "PetersenCoil", "GroundingImpedance", "Ground"))
# Any other equipment with a terminal is refused by name, if it is in service and connected.
KNOWN_FIELDS = frozenset(
    f"{kind}.{name.lstrip('-')}"
    for kind, names in FIELDS.items()
    for name in names.format(**SHARED).split()
)


def notes_on_unknown(model: CimModel) -> list[str]:
    kinds, fields = Counter[str](), Counter[str]()
    for found in model.objects.values():
        if found.kind in FIELDS:
            unknown = (name for name in found.fields if name not in KNOWN_FIELDS)
            fields.update(name for name in unknown if name.partition(".")[0] not in WITHOUT_BEARING)
        elif found.kind not in WITHOUT_BEARING:
            kinds[found.kind] += 1
    return [
        f"not known, and not used: the {what} {some(sorted(names), 12)}"
        for what, names in (("class", kinds), ("field", fields))
        if names
    ]
