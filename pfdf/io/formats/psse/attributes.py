"""What pfdf makes of each field of a PSS/E case, under the names of RAWX."""

from pfdf.io.formats.attributes import Attributes

OWNERS = "o1 f1 o2 f2 o3 f3 o4 f4"
_RATES = "rate1 rate2 rate3"
_OTHER_RATES = " ".join(f"rate{k}" for k in range(4, 13))


def _each(fields: str, parts: str) -> str:
    """Repeat some fields for each winding, converter or block, which "#" stands for."""
    return " ".join(fields.replace("#", part) for part in parts)


_WINDING = "windv# nomv# ang# cod# cont# rma# rmi# vma# vmi# ntp# tab# cr# cx# " + _RATES.replace("rate", "wdg#rate")
_BRIDGE = "ip# nb# anmx# anmn# rc# xc# ebas# tr# tap# tmx# xcap#"
_CONVERTER = "ibus# type# mode# dcset# acset# aloss# bloss# minloss# maxq# minq# vsreg# rmpct#"

ATTRIBUTES = {
    "caseid": Attributes(used="ic sbase rev xfrrat nxfrat", idle="basfrq title1 title2"),
    "bus": Attributes(used="ibus name baskv ide gl bl area zone vm va nvhi nvlo evhi evlo", idle="owner"),
    "load": Attributes(
        used="ibus loadid stat pl ql ip iq yp yq scale dgenp dgenq dgenm", idle="area zone owner intrpt loadtype name"
    ),
    "fixshunt": Attributes(used="ibus shntid stat gl bl", idle="name"),
    # The impedances of a machine and of its step-up transformer serve only faults and dynamics.
    "generator": Attributes(
        used="ibus machid pg qg qt qb vs ireg stat rmpct pt pb wmod wpf",
        idle=f"nreg mbase zr zx rt xt gtap {OWNERS} name",
        of_dispatch={"baslod": 0},
    ),
    "acline": Attributes(
        used=f"ibus jbus ckt rpu xpu bpu name {_RATES} gi bi gj bj stat", idle=f"{_OTHER_RATES} met len {OWNERS}"
    ),
    "sysswd": Attributes(used=f"ibus jbus ckt xpu {_RATES} stat name", idle=f"{_OTHER_RATES} nstat met stype"),
    "transformer": Attributes(
        used=f"""ibus jbus kbus ckt cw cz cm mag1 mag2 name stat zcod vmstar anstar
            r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 {_each(_WINDING, "123")}""",
        idle=f"nmet {OWNERS} vecgrp " + _each("node# cnxa# " + _OTHER_RATES.replace("rate", "wdg#rate"), "123"),
    ),
    "twotermdc": Attributes(
        used="name mdc rdc setvl vschd rcomp " + _each(_BRIDGE, "ri"),
        idle="delti met dcvmin cccitmx cccacc " + _each("tmn# stp# nd# id#", "ri"),
        of_flow=dict.fromkeys(["vcmod", *_each("ic# if# it#", "ri").split()], 0),
    ),
    "vscdc": Attributes(
        used="name mdc rdc " + _each(_CONVERTER, "12"),
        idle=f"{OWNERS} " + _each("pwf# nreg#", "12"),
        of_flow=dict.fromkeys(_each("smax# imax#", "12").split(), 0),
    ),
    "facts": Attributes(
        used="name ibus jbus mode pdes qdes vset shmx rmpct set1 set2 fcreg",
        idle="linx owner vsref nreg mname",
        of_flow={"trmx": (0, 9999), "vtmn": 0.9, "vtmx": 1.1, "vsmx": 1, "imx": 0},
    ),
    "swshunt": Attributes(
        used="ibus shntid modsw adjm stat vswhi vswlo swreg binit " + _each("s# n# b#", "12345678"),
        idle="nreg rmidnt name",
        of_flow={"rmpct": 100},
    ),
    "impcor": Attributes(used="itable tap refact imfact"),
    "area": Attributes(used="iarea arname", idle="pdes ptol", of_flow={"isw": 0}),
    "zone": Attributes(used="izone zoname"),
    "sub": Attributes(used="isub", idle="name lati long srg"),
    "subnode": Attributes(used="isub inode stat", idle="name ibus vm va"),
    "subswd": Attributes(
        used="isub inode jnode stat", idle="swdid name type nstat xpu", of_flow=dict.fromkeys(_RATES.split(), 0)
    ),
    "subterm": Attributes(used="isub inode type eqid ibus jbus kbus"),
}

# They have no effect on a flow, or their elements are refused when in service.
IDLE_TABLES = (
    *("general", "gauss", "newton", "adjust", "tysl", "solver", "rating", "msline", "iatrans", "owner"),
    *("ntermdc", "ntermdcconv", "ntermdcbus", "ntermdclink", "gne", "indmach"),
)
