"""The sections of a PSS/E RAW file, and the fields of their records, by version.

Fields have the names of PSS/E's manual. `NAME=1` gives the value of a field that is left out, and
a bare name has none. Versions 32 and 33 are read alike: 33 only adds fields at the ends.
"""

from functools import cache

VERSIONS = (32, 33, 34, 35)

# In the order of the file, each with a pattern for what the comment at its end may call it.
SECTIONS = {
    "system-wide data": "SYSTEM.WIDE",
    "buses": "BUS",
    "loads": "LOAD",
    "fixed shunts": "FIXED (BUS )?SHUNT",
    "generators": "GENERATOR",
    "branches": "(NON.?TRANSFORMER )?BRANCH",
    "switching devices": "(SYSTEM )?SWITCHING",
    "transformers": "TRANSFORMER DATA",
    "areas": "AREA",
    "two-terminal DC lines": "TWO.TERMINAL",
    "VSC DC lines": "VSC|VOLTAGE SOURCE",
    "impedance corrections": "(TRANSFORMER )?IMPEDANCE",
    "multi-terminal DC lines": "MULTI.TERMINAL",
    "multi-section lines": "MULTI.SECTION",
    "zones": "ZONE",
    "inter-area transfers": "INTER.?AREA",
    "owners": "OWNER",
    "FACTS devices": "FACTS",
    "switched shunts": "SWITCHED SHUNT",
    "GNE devices": "GNE",
    "induction machines": "INDUCTION",
    "substations": "SUBSTATION DATA",
}
SINCE_34 = ("system-wide data", "switching devices", "substations")

TEXT_FIELDS = {"NAME", "ID", "CKT", "LOADTYPE", "VECGRP", "MNAME", "RMIDNT", "METER", "EQUIPMENT"}

# The values that a code may have, by kind of line and field.
CODES = {
    ("header", "IC"): (0, 1),
    ("buses", "IDE"): (1, 2, 3, 4),
    ("loads", "STAT"): (0, 1),
    ("fixed shunts", "STAT"): (0, 1),
    ("generators", "STAT"): (0, 1),
    ("generators", "WMOD"): (0, 1, 2, 3, 4),
    ("branches", "STAT"): (0, 1),
    ("switching devices", "STAT"): (0, 1, 2),
    ("transformers", "STAT"): (0, 1, 2, 3, 4),
    ("transformers", "CW"): (1, 2, 3),
    ("transformers", "CZ"): (1, 2, 3),
    ("transformers", "CM"): (1, 2),
    ("transformers", "ZCOD"): (0, 1),
    ("winding", "COD"): tuple(range(-5, 6)),
    ("switched shunts", "STAT"): (0, 1),
    ("induction machines", "STAT"): (0, 1),
    ("node", "STAT"): (0, 1),
    ("node switch", "STAT"): (0, 1, 2),
}


def _numbered(pattern: str, count: int) -> str:
    return " ".join(pattern.replace("#", str(number)) for number in range(1, count + 1))


_OWNERS = _numbered("O#=0 F#=1", 4)
_THREE_RATES = _numbered("RATE#=0", 3)
_RATES = _numbered("RATE#=0", 12)
_LOAD = "I ID=1 STAT=1 AREA=1 ZONE=1 PL=0 QL=0 IP=0 IQ=0 YP=0 YQ=0 OWNER=1 SCALE=1 INTRPT=0"
_PLANT = "I ID=1 PG=0 QG=0 QT=9999 QB=-9999 VS=1 IREG=0"
_MACHINE = "MBASE=100 ZR=0 ZX=1 RT=0 XT=0 GTAP=1 STAT=1 RMPCT=100 PT=9999 PB=-9999"
_LINE_ENDS = f"GI=0 BI=0 GJ=0 BJ=0 STAT=1 MET=1 LEN=0 {_OWNERS}"
_TRANSFORMER = f"I J K=0 CKT=1 CW=1 CZ=1 CM=1 MAG1=0 MAG2=0 NMETR=2 NAME= STAT=1 {_OWNERS} VECGRP="
# A WINDV or SBASE of 0 stands for its default, which depends on other fields.
_WINDING = "WINDV=0 NOMV=0 ANG=0"
_TAPS = "RMA=1.1 RMI=0.9 VMA=1.1 VMI=0.9 NTP=33 TAB=0 CR=0 CX=0 CNXA=0"
_FACTS = (
    "NAME I J=0 MODE=1 PDES=0 QDES=0 VSET=1 SHMX=9999 TRMX=9999 VTMN=0.9 VTMX=1.1 VSMX=1 IMX=0 "
    "LINX=0.05 RMPCT=100 OWNER=1 SET1=0 SET2=0 VSREF=0 IREG=0"
)
_SHUNT_CONTROL = "MODSW=1 ADJM=0 STAT=1 VSWHI=1 VSWLO=1 SWREG=0"
_SHUNT_STATE = "RMPCT=100 RMIDNT= BINIT=0"

_UNTIL_33 = {
    "header": "IC=0 SBASE=100 REV=0 XFRRAT=0 NXFRAT=0 BASFRQ=60",
    "buses": "I NAME= BASKV=0 IDE=1 AREA=1 ZONE=1 OWNER=1 VM=1 VA=0 NVHI=1.1 NVLO=0.9 EVHI=1.1 "
    "EVLO=0.9",
    "loads": _LOAD,
    "fixed shunts": "I ID=1 STAT=1 GL=0 BL=0",
    "generators": f"{_PLANT} {_MACHINE} {_OWNERS} WMOD=0 WPF=1",
    "branches": f"I J CKT=1 R=0 X B=0 {_THREE_RATES} {_LINE_ENDS}",
    "transformers": _TRANSFORMER,
    "impedance": "R12=0 X12 SBASE12=0 R23=0 X23=0 SBASE23=0 R31=0 X31=0 SBASE31=0 VMSTAR=1 "
    "ANSTAR=0",
    "winding": f"{_WINDING} {_THREE_RATES} COD=0 CONT=0 {_TAPS}",
    "areas": "I ISW=0 PDES=0 PTOL=10 NAME=",
    "two-terminal DC lines": "NAME MDC=0 RDC=0 SETVL=0 VSCHD=0 VCMOD=0 RCOMP=0 DELTI=0 METER=I "
    "DCVMIN=0 CCCITMX=20 CCCACC=1",
    "VSC DC lines": f"NAME MDC=1 RDC=0 {_OWNERS}",
    "multi-terminal DC lines": "NAME NCONV NDCBS NDCLN MDC=0 VCONV=0 VCMOD=0 VCONVN=0",
    "multi-section lines": f"I J ID=&1 MET=1 {_numbered('DUM#=0', 9)}",
    "zones": "I NAME=",
    "inter-area transfers": "ARFROM ARTO ID=1 PTRAN=0",
    "owners": "I NAME=",
    "FACTS devices": f"{_FACTS} MNAME=",
    "switched shunts": f"I {_SHUNT_CONTROL} {_SHUNT_STATE} {_numbered('N#=0 B#=0', 8)}",
    "induction machines": "I ID=1 STAT=1 SCODE=1 DCODE=2 AREA=1 ZONE=1 OWNER=1 TCODE=1 BCODE=1 "
    "MBASE=100 RATEKV=0 PCODE=1 PSET=0 H=1 A=1 B=1 D=1 E=1 RA=0 XA=0 XM=2.5 R1=999 X1=999 R2=999 "
    "X2=999 X3=0 E1=1 SE1=0 E2=1.2 SE2=0 IA1=0 IA2=0 XAMULT=1",
}
_IN_34 = _UNTIL_33 | {
    "loads": f"{_LOAD} DGENP=0 DGENQ=0 DGENM=0",
    "generators": f"{_UNTIL_33['generators']} NREG=0",
    "branches": f"I J CKT=1 R=0 X B=0 NAME= {_RATES} {_LINE_ENDS}",
    "switching devices": f"I J CKT=1 X=0.0001 {_RATES} STAT=1 NSTAT=1 MET=1 STYPE=1 NAME=",
    "transformers": f"{_TRANSFORMER} ZCOD=0",
    "winding": f"{_WINDING} {_RATES} COD=0 CONT=0 {_TAPS} NODE=0",
    "FACTS devices": f"{_FACTS} MNAME= NREG=0",
    "switched shunts": f"{_UNTIL_33['switched shunts']} NREG=0",
    "substations": "IS NAME= LATI=0 LONG=0 SRG=0",
    "node": "NI NAME= I STAT=1 VM=1 VA=0",
    "node switch": f"NI NJ CKT=1 NAME= TYPE=1 STAT=1 NSTAT=1 X=0.0001 {_THREE_RATES}",
    "terminal": "I NI EQUIPMENT ID=1",
    "branch terminal": "I NI EQUIPMENT J ID=1",
    "winding terminal": "I NI EQUIPMENT J K ID=1",
}
_IN_35 = _IN_34 | {
    "loads": f"{_IN_34['loads']} LOADTYPE=",
    "generators": f"{_PLANT} NREG=0 {_MACHINE} BASLOD=0 {_OWNERS} WMOD=0 WPF=1",
    "winding": f"{_WINDING} {_RATES} COD=0 CONT=0 NODE=0 {_TAPS}",
    "FACTS devices": f"{_FACTS} NREG=0 MNAME=",
    "switched shunts": f"I ID=1 {_SHUNT_CONTROL} NREG=0 {_SHUNT_STATE} "
    + _numbered("S#=1 N#=0 B#=0", 8),
}
_LAYOUTS = {32: _UNTIL_33, 33: _UNTIL_33, 34: _IN_34, 35: _IN_35}


@cache
def fields_of(kind: str, version: int) -> dict[str, float | str | None]:
    """Return a kind of line's fields in order, each with its default, or None if it has none."""
    fields: dict[str, float | str | None] = {}
    for entry in _LAYOUTS[version][kind].split():
        name, has_default, default = entry.partition("=")
        if not has_default:
            fields[name] = None
        else:
            fields[name] = default if name in TEXT_FIELDS else float(default)
    return fields
