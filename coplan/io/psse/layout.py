"""The sections of a RAW file, and the fields that are read from each, under PSS/E's own names.

In a layout, `X=1` has a default, `X=` may be absent, `X` must be given, `'X` is text, and `_` is not read.
"""

VERSIONS = (32, 33, 34, 35)

SECTIONS = {
    "bus": "BUS",
    "load": "LOAD",
    "fixed shunt": "FIXED (BUS )?SHUNT",
    "generator": "GENERATOR",
    "branch": "(NON.?TRANSFORMER )?BRANCH",
    "system switching device": "SYSTEM SWITCHING DEVICE",
    "transformer": "TRANSFORMER( BRANCH)?",
    "area": "AREA( INTERCHANGE)?",
    "two-terminal DC line": "TWO.TERMINAL DC( LINE)?",
    "VSC DC line": "VSC DC( LINE)?|VOLTAGE SOURCE CONVERTER",
    "impedance correction": "(TRANSFORMER )?IMPEDANCE CORRECTION",
    "multi-terminal DC line": "MULTI.TERMINAL DC( LINE)?",
    "multi-section line": "MULTI.SECTION LINE( GROUP(ING)?)?",
    "zone": "ZONE",
    "inter-area transfer": "INTER.?AREA TRANSFER",
    "owner": "OWNER",
    "FACTS device": "FACTS( CONTROL)?( DEVICE)?",
    "switched shunt": "SWITCHED SHUNT",
    "GNE device": "GNE( DEVICE)?",
    "induction machine": "INDUCTION MACHINE",
    "substation": "SUBSTATION",
}
"""In the order of the file, each with the words by which the comments between sections call it."""

BUS_FIELDS = ("I", "J", "K", "IBUS")
_ON_OR_OFF = (0, 1)
CODES: dict[str, dict[str, tuple[int, ...]]] = {
    "bus": {"IDE": (1, 2, 3, 4)},
    "generator": {"STAT": _ON_OR_OFF, "WMOD": (0, 1, 2, 3, 4)},
    "system switching device": {"STAT": (0, 1, 2)},
    "transformer": {"CW": (1, 2, 3), "CZ": (1, 2, 3), "CM": (1, 2), "STAT": (0, 1, 2, 3, 4)},
    "two-terminal DC line": {"MDC": (0, 1, 2)},
    "VSC DC line": {"MDC": _ON_OR_OFF, "TYPE": (0, 1, 2), "MODE": (1, 2)},
    **{section: {"STAT": _ON_OR_OFF} for section in ("load", "fixed shunt", "branch", "switched shunt")},
}
BLOCKS = range(1, 9)


def ratings(version: int) -> list[str]:
    """The names of the ratings. Before version 34, the format calls its three RATEA, RATEB and RATEC."""
    return [f"RATE{number}" for number in range(1, 13 if version >= 34 else 4)]


def layouts(version: int) -> dict[str, list[str]]:
    """For each section that is read, the layout of each line of a record."""

    def since(first: int, fields: str) -> str:
        return fields if version >= first else ""

    rates = " ".join(f"{name}=0" for name in ratings(version))
    winding = f"WINDV= NOMV=0 ANG=0 {rates} COD=0 _ {since(35, '_')} _ _ _ _ _ TAB=0"
    blocks = " ".join(f"{since(35, f'S{block}=1')} N{block}=0 B{block}=0" for block in BLOCKS)
    identifier, name = "'ID=1", "'NAME="
    return {
        "bus": [f"I 'NAME= BASKV=0 IDE=1 _ _ _ VM=1 _ {since(33, 'NVHI=1.1 NVLO=0.9 EVHI= EVLO=')}"],
        "load": [
            f"I 'ID=1 STAT=1 _ _ PL=0 QL=0 IP=0 IQ=0 YP=0 YQ=0 _ SCALE=1 {since(34, '_ DGENP=0 DGENQ=0 DGENF=0')}"
        ],
        "fixed shunt": ["I 'ID=1 STAT=1 GL=0 BL=0"],
        "generator": [
            f"I 'ID=1 PG=0 QG=0 QT=9999 QB=-9999 _ _ {since(35, '_')} _ _ _ _ _ _ STAT=1 _ PT=9999 PB=-9999 "
            f"{since(35, '_')} {'_ ' * 8} WMOD=0 WPF=1"
        ],
        "branch": [f"I J 'CKT=1 R=0 X B=0 {since(34, name)} {rates} GI=0 BI=0 GJ=0 BJ=0 STAT=1"],
        "system switching device": [f"I J 'CKT=1 X=0.0001 {rates} STAT=1"],
        "transformer": [
            f"I J K=0 'CKT=1 CW=1 CZ=1 CM=1 MAG1=0 MAG2=0 _ 'NAME= STAT=1 {since(34, '_ ' * 9 + 'ZCOD=0')}",
            "R1-2=0 X1-2 SBASE1-2= R2-3=0 X2-3= SBASE2-3= R3-1=0 X3-1= SBASE3-1=",
            *[winding] * 3,
        ],
        "area": ["'AREA _ PDES=0"],
        "two-terminal DC line": ["'NAME MDC=0 RDC SETVL VSCHD _ RCOMP=0", *["IBUS NB ANMX ANMN RC=0 XC=0"] * 2],
        "VSC DC line": [
            "'NAME MDC=1 RDC",
            *["IBUS TYPE MODE=1 DCSET ACSET=1 ALOSS=0 BLOSS=0 MINLOSS=0 SMAX=0 IMAX=0 _ MAXQ=9999 MINQ=-9999"] * 2,
        ],
        "multi-terminal DC line": ["'NAME NCONV NDCBS NDCLN MDC=0"],
        "FACTS device": ["'NAME I J=0 MODE=1 _ _ _ SHMX=9999"],
        "switched shunt": [f"I {since(35, identifier)} MODSW=1 _ STAT=1 _ _ _ {since(35, '_')} _ _ BINIT=0 {blocks}"],
    }
