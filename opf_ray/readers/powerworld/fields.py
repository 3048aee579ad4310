"""Every object and field that is known, and what becomes of it.

Name|Other   modelled, under either name; the concise style and converters have other names
-Name        cannot bear on the optimum: a label, a result, or a control that the OPF replaces
             or holds. A star stands for any ending, and `:1` and the like count as the name
!Name=0      refused by name unless it has this value, or is blank
"""

import re
from functools import cache

OF_ANY = (
    "-Custom* -Selected* -AllLabels -DataMaintainer* -Owner* -OwnPercent -Own* -PVMon* -PVmon* "
    "-TimeDomain* -CTG* -TS* -Area* -Zone* -Sub* -BA* -Latitude* -Longitude* -Datum -EMS* -GIC* "
    "-Memo -LPOPFConstraint -ObjectID -WhoAmI -BusName* -BusNomVolt -Geo* -ID"
)
FIELDS = {
    "bus": "BusNum|Number BusName|Name BusNomVolt|NomkV BusPUVolt|Vpu BusAngle|Vangle "
    "BusSlack|Slack BusCat|Type BusG:1|NomG BusB:1|NomB BusG|ActG BusB|ActB AreaNum|AreaNumber "
    "ZoneNum|ZoneNumber LSName|LimitSet BusVoltLim|UseSpecificLimits "
    "BusVoltLimLow|LimitLowA BusVoltLimHigh|LimitHighA BusVMin BusVMax BusKVVolt|kV "
    "Latitude Longitude -BusNum -BusStatus -Status -BusLongName -NameLong -BusRad -BusE -BusF "
    "-BusMC* -BusMWMC* -BusMvarMC* -BusRGVoltSet -BusEquiv -BusScale -BusMonEle -Monitor "
    "-BusVoltLPUnenforce -BusLossSens* -DCLossMultiplier -qv* -BusVoltLimLow -BusVoltLimHigh "
    "-LimitLow* -LimitHigh* -BusLoadM* -BusGenM* -BusSSM* -LoadM* -GenM* -ShuntM* -Priority",
    "load": "BusNum LoadID|ID LoadStatus|Status LoadSMW|SMW LoadSMVR|SMvar LoadIMW|IMW "
    "LoadIMVR|IMvar LoadZMW|ZMW LoadZMVR|ZMvar LoadMW|MW LoadMVR|Mvar DistStatus DistMWInput "
    "DistMvarInput BusName_NomVolt -GenAGCAble -AGC -Interruptible -Scalable -LoadGrounded "
    "-LoadModelGroup -DistMW* -DistMvar -DistUnitType -GenMWMin -GenMWMax -MWMin -MWMax "
    "-GenBidCurve* -BusScale !GenCostModel|CostModel|BenefitModel=none",
    "gen": "BusNum GenID|ID GenStatus|Status GenMW|GenMWSetPoint|MW|MWSetPoint "
    "GenMVR|GenMvrSetPoint|Mvar|MvarSetPoint GenMWMin|MWMin GenMWMax|MWMax GenMVRMin|MvarMin "
    "GenMVRMax|MvarMax GenEnforceMWLimits|EnforceMWLimit GenAGCAble|AGC GenUseCapCurve|UseCapCurve "
    "GenWindControlMode|WindContMode GenWindPowerFactor|WindContModePF GenFuelType|FuelType "
    "GenCostModel|CostModel GenFixedCost|FixedCost GenFuelCost|FuelCost GenIOA|IOA GenIOB|IOB "
    "GenIOC|IOC GenIOD|IOD GenVariableOM|VariableOM GenCostMultiplier|CostMultiplier "
    "BusName_NomVolt !GenExtraOMCost=0 !GenExtraFuelCost=0 !GenCostShift|CostShift=0 "
    "-GenVoltSet* -VoltSet* -GenRegNum -RegBusNum -GenParFac -PartFact -GenAVRAble -AVR -GenRMPCT "
    "-RegFactor -GenUseLDCRCC -GenXLDCRCC -GenRLDCRCC -UseLineDrop -Rcomp -Xcomp -GenMVABase "
    "-MVABase -GenZR -GenZX -GenR -GenX -GenStep* -Step* -GenPostCTGPreventAGC -GovRespLimit "
    "-GenMWOrg* -GenUnitType -UnitType* -GenLPMW -GenOPFFastStart -GenCostCurvePoints -GenFuelType",
    "shunt": "BusNum ShuntID|ID SSStatus|Status|ShuntStatus SSNMW|MWNom|ShuntMW "
    "SSNMVR|MvarNom|ShuntMVR BusName_NomVolt -SSRegNum -RegBusNum -SSCMode -ShuntMode -SSV* "
    "-SSBlock* -Block* -SSAM* -SSMinMVR -SSMaxMVR -AutoControl -VoltageControlGroup -SSRegulates "
    "-Reg* -GenRMPCT -SSContinuous* -Continuous* -SSFull* -FullCapacitySwitch -InnerPowerFlow "
    "-SVC* -StatusBranch",
    "branch": "BusNum|BusNumFrom BusNum:1|BusNumTo LineCircuit|Circuit LineStatus|Status LineR|R "
    "LineX|X LineC|B LineG|G LineTap|Tap|LineXFRatio LinePhase|Phase LineAMVA|LimitMVAA "
    "LineAMVA:1|LineBMVA|LimitMVAB LineAMVA:2|LineCMVA|LimitMVAC "
    + " ".join(f"LineAMVA:{k}|LimitMVA{chr(65 + k)}" for k in range(3, 15))
    + " LineShuntMW LineShuntMW:1 LineShuntMVR LineShuntMVR:1 SeriesCapStatus|ByPass "
    "XfrmerMagnetizingG|Gmag XfrmerMagnetizingB|Bmag LineR:1|Rxfbase LineX:1|Xxfbase "
    "LineC:1|Bxfbase LineG:1|Gxfbase XfrmerMagnetizingG:1|Gmagxfbase "
    "XfrmerMagnetizingB:1|Bmagxfbase LineTap:1|Tapxfbase XFMVABase XFNominalKV|XFNomkVbaseFrom "
    "XFNominalKV:1|XFNomkVbaseTo XFFixedTap|TapFixedFrom XFFixedTap:1|TapFixedTo LSName|LimitSet "
    "LineXfmr|IsXF BranchDeviceType LineMonEle|Monitor XFTableNum|ImpCorrTable BusName_NomVolt "
    "BusName_NomVolt:1 -NormLineStatus -StatusNormal -LineIsSeriesCap -LineMeter -MeteredBus "
    "-LineMCMVA -LineLP* -LineLength* -Consolidate* -BranchMon* -MonBranch* -LineXFType "
    "-ControlType -XFAuto* -AutoControl -XFReg* -Reg* -XFTap* -TapM* -TapStep* -XFStep* -OPF* "
    "-XFOPF* -XFConfiguration -UseDelay -UseSecRegRange -MoveDelay -StepsToMove -XFUseLDCRCC "
    "-XFRLDCRCC -XFXLDCRCC -UseLineDrop -Rcomp -Xcomp -LineMW -LineMVR -LineMVA -LineLoss* "
    "-LinePercent -LineMaxPercent -MWFrom -MWTo -MvarFrom -MvarTo",
    "limitset": "LSName|Name LSPULow|BusLimitLow|VoltLow LSPUHigh|BusLimitHigh|VoltHigh "
    "LSCtgPULow|VoltLowCTG LSCtgPUHigh|VoltHighCTG LSLinePercent|BranchPercent "
    "LSLinePercent:1|BranchPercentCTG LSLineRateSet|BranchRateSet LSLineRateSet:1|BranchRateSetCTG "
    "LSAmpMVA|AmpMVA LSDisabled|Disabled !LSBusLowRateSet=a !LSBusHighRateSet=a -LS* -Screen*",
    "3wxformer": "BusNum3W:3|BusNumStar -*",
    "reactivecapability": "BusNum GenID|ID GenMW|MW GenMVRMin|MvarMin GenMVRMax|MvarMax",
    "sim_solution_options_value": "VariableName ValueField|Value",
    "sim_solution_options": "MVABase -*",
}
KEYS = {
    "bus": ("BusNum",),
    "load": ("BusNum", "LoadID"),
    "gen": ("BusNum", "GenID"),
    "shunt": ("BusNum", "ShuntID"),
    "branch": ("BusNum", "BusNum:1", "LineCircuit"),
    "limitset": ("LSName",),
}
SAME_AS = {"transformer": "branch", "switchedshunt": "shunt"}
# Of whole objects, by their names in lower case.
WITHOUT_BEARING = re.compile(
    r"pwcaseinformation|area|zone|owner|substation|superarea|balancingauthority|datamaintainer"
    r"|.*_options(_value)?|ratingsetname.*|contingency.*|ctg.*|violation.*|injectiongroup|partpoint"
    r"|multisectionline|mwtransaction|voltagecontrolgroup|filter|condition|custom.*|expression.*"
    r"|display.*|color.*|busview.*|model.*|remedialaction.*|ts.*|dataview|datagrid|island"
)
REFUSED = re.compile(
    r"(dc|vscdc|mtdc|dfacts).*|lineshunt|.*correction.*|interface.*|nomogram.*|buspair.*|.*reserve.*"
)
DC_LINES = re.compile(r"(dc|vscdc|mtdc).*")
SUBDATA = {"gen": ("bidcurve", "reactivecapability")}


@cache
def meaning_of(kind: str, field: str) -> tuple[str, str | None] | None:
    """Our name for it, or "" if it has no bearing; and the value that it must have, if any.

    None if it is not known.
    """
    wanted, specs = field.lower().removesuffix(":0"), f"{FIELDS[kind]} {OF_ANY}".split()
    for spec in (spec for spec in specs if not spec.startswith("-")):
        names, _, allowed = spec.lstrip("!").partition("=")
        if wanted in names.lower().split("|"):
            return names.partition("|")[0], allowed or None
    patterns = (spec[1:].lower().replace("*", ".*") for spec in specs if spec.startswith("-"))
    is_known = any(re.fullmatch(rf"{pattern}(:\d+)?", wanted) for pattern in patterns)
    return ("", None) if is_known else None
