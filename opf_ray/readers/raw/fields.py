"""Every field of the format, and what becomes of it.

    NAME=1     modelled; 1 is its default, and it has none if the field is required
    NAME='1'   likewise, of text
    -NAME      cannot bear on the optimum: a label, or a control that the OPF replaces or holds
    !NAME=0    refused by name unless it has this value, or its device is out of service

`@31` is a field from that version on, and `@-30` one up to that version.
"""

import re
from functools import cache
from typing import NamedTuple

FIRST_VERSION, LAST_VERSION = 29, 35
OWNERS = "-O1 -F1 -O2 -F2 -O3 -F3 -O4 -F4"
# A study takes the first rating as the normal one, and the second or else the third in emergencies.
RATES = "RATEA=0 RATEB=0 RATEC=0 " + " ".join(f"-RATE{k}@34" for k in range(4, 13))
STEPS = " ".join(f"S{k}@35=1 N{k}=0 B{k}=0" for k in range(1, 9))
# NaN stands for a default that depends on other fields.
FIELDS = {
    "case": "!IC=0 SBASE=100 REV=nan XFRRAT=0 NXFRAT=0 -BASFRQ",
    "bus": "I NAME='' BASKV=0 IDE=1 GL@-30=0 BL@-30=0 AREA=1 ZONE=1 -OWNER@31 VM=1 VA=0 -OWNER@-30 "
    "NVHI@33=nan NVLO@33=nan EVHI@33=nan EVLO@33=nan",
    "load": "I ID='1' STATUS=1 -AREA -ZONE PL=0 QL=0 IP=0 IQ=0 YP=0 YQ=0 -OWNER SCALE@31=1 "
    "-INTRPT@33 DGENP@34=0 DGENQ@34=0 DGENF@34=0 -LOADTYPE@35",
    "fixed shunt": "I ID='1' STATUS=1 GL=0 BL=0",
    "generator": "I ID='1' PG=0 QG=0 QT=9999 QB=-9999 -VS -IREG -NREG@35 -MBASE -ZR -ZX -RT -XT "
    f"-GTAP STAT=1 -RMPCT PT=9999 PB=-9999 -BASLOD@35 {OWNERS} WMOD@31=0 WPF@31=1 -NREG@34-34",
    "branch": f"I J CKT='1' R=0 X B=0 NAME@34='' {RATES} GI=0 BI=0 GJ=0 BJ=0 ST=1 -MET@31 -LEN "
    f"{OWNERS}",
    "switching device": f"I J CKT='1' X=0.0001 {RATES} ST=1 -NSTAT -MET -STYPE NAME=''",
    "transformer": f"I J K=0 CKT='1' CW=1 CZ=1 CM=1 MAG1=0 MAG2=0 -NMETR NAME='' STAT=1 {OWNERS} "
    "-VECGRP@33 ZCOD@34=0",
    "transformer impedance": "R12=0 X12 SBASE12=nan R23=0 X23=nan SBASE23=nan R31=0 X31=nan "
    "SBASE31=nan VMSTAR=1 ANSTAR=0",
    "winding": f"WINDV=0 NOMV=0 ANG=0 {RATES} COD=0 -CONT -NODE@35 RMA=1.1 RMI=0.9 -VMA -VMI "
    "NTP=33 TAB=0 "
    "-CR -CX -CNXA@32 -NODE@34-34",
    "area": "-I -ISW -PDES -PTOL -ARNAME",
    "two-terminal DC line": "NAME='' MDC=0 RDC SETVL VSCHD -VCMOD RCOMP=0 -DELTI -METER -DCVMIN "
    "-CCCITMX -CCCACC",
    "two-terminal converter": "IP NB ANMX ANMN RC XC -EBAS -TR -TAP -TMX -TMN -STP -IC -ND@35 -IF "
    "-IT -ID !XCAP=0 -ND@34-34",
    "VSC DC line": f"NAME='' MDC=1 RDC {OWNERS}",
    "VSC converter": "IBUS TYPE MODE=1 DCSET ACSET=1 ALOSS=0 BLOSS=0 MINLOSS=0 SMAX=0 IMAX=0 -PWF "
    "MAXQ=9999 MINQ=-9999 -VSREG -NREG@35 -RMPCT -NREG@34-34",
    "impedance correction": "I",  # and its points: see `records`
    "multi-terminal DC line": "NAME='' NCONV NDCBS NDCLN !MDC=0 -VCONV -VCMOD -VCONVN",
    "multi-section line": "-I -J -ID -MET@31 -DUM1 -DUM2 -DUM3 -DUM4 -DUM5 -DUM6 -DUM7 -DUM8 -DUM9",
    "zone": "-I -ZONAME",
    "inter-area transfer": "-ARFROM -ARTO -TRID -PTRAN",
    "owner": "-I -OWNAME",
    # The fields after SHMX belong to a series element, or are controls.
    "FACTS device": "NAME='' I !J=0 MODE=1 -PDES -QDES -VSET SHMX=9999 -TRMX -VTMN -VTMX -VSMX "
    "-IMX -LINX -RMPCT -OWNER -SET1 -SET2 -VSREF -FCREG@31 -NREG@35 -MNAME@31 -NREG@34-34",
    "switched shunt": "I -ID@35 MODSW=1 -ADJM@32 STAT@32=1 -VSWHI -VSWLO -SWREG -NREG@35 -RMPCT@30 "
    f"-RMIDNT BINIT=0 {STEPS} -NREG@34-34",
    "GNE device": "NAME='' -MODEL NTERM=1",  # and lists of buses and numbers: see `records`
    "GNE status": "!STATUS=0 -OWNER -NMETR",
    "induction machine": "I -ID !STAT=0",  # all else is of its equivalent circuit
}
# Of the fields that are not read, all but these must be numbers, or the cells have shifted.
LABELS = {"ID", "MET", "METER", "VECGRP", "RMIDNT", "LOADTYPE", "MODEL", "TRID", "MNAME"}
LABELS |= {"ARNAME", "ZONAME", "OWNAME"}
# The only defaults that differ from the value that is allowed.
REFUSED_IF_BLANK = {("GNE status", "STATUS"), ("induction machine", "STAT")}
REFUSALS = {
    "IC": "it only changes another case; save the whole case",
    "XCAP": "capacitor-commutated converters are not modelled",
    "MDC": "multi-terminal DC lines are not modelled; --no-dc-lines leaves them out",
    "J": "FACTS devices in series are not modelled, only STATCOMs",
    "STATUS": "GNE devices are not modelled",
    "STAT": "induction machines are not modelled; write them as loads",
}
SECTIONS = (
    "bus, load, fixed shunt@31, generator, branch, switching device@34, transformer, area, "
    "two-terminal DC line, VSC DC line, switched shunt@-30, impedance correction, "
    "multi-terminal DC line, multi-section line, zone, inter-area transfer, owner, FACTS device, "
    "switched shunt@31, GNE device@32, induction machine@33, substation@34"
)
SPEC = re.compile(r"([-!]?)([\w -]+?)(?:@(\d*)(?:-(\d+))?)?(?:=(.*))?")


class Field(NamedTuple):
    name: str
    is_read: bool
    is_refused: bool
    default: float | str | None
    is_present: bool  # in this version


def _parsed(spec: str, version: int) -> Field:
    match = SPEC.fullmatch(spec)
    assert match is not None, spec
    mark, name, first, last, text = match.groups()
    default = text if text is None else text.strip("'") if text.startswith("'") else float(text)
    is_present = int(first or FIRST_VERSION) <= version <= int(last or LAST_VERSION)
    return Field(name, mark != "-", mark == "!", default, is_present)


@cache
def fields_of(record: str, version: int) -> tuple[Field, ...]:
    return tuple(_parsed(spec, version) for spec in FIELDS[record].split())


def sections_of(version: int) -> list[str]:
    found = (_parsed(spec, version) for spec in SECTIONS.split(", "))
    return [section.name for section in found if section.is_present]
