"""The functions that a case file may call, and MATPOWER's names for its columns."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pfdf.io.formats.matlab.arrays import Value, allowed, array, common_shape, numbers, real, scalar
from pfdf.io.formats.matlab.syntax import MatlabError


def _counted(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# Each in the order in which MATPOWER's function returns them, which is not always the order of the columns.
COLUMNS = {
    "idx_bus": _counted("PQ PV REF NONE")
    | _counted("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_gen": _counted("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _counted("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _counted("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_brch": _counted("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _counted("PF QF PT QT MU_SF MU_ST", 14)
    | _counted("ANGMIN ANGMAX", 12)
    | _counted("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": _counted("PW_LINEAR POLYNOMIAL") | _counted("MODEL STARTUP SHUTDOWN NCOST COST"),
}
DC_LINE_COLUMNS = _counted("F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1")
CONSTANTS = {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "pi": np.pi, "eps": 2.0**-52}


def matrix(value: object) -> np.ndarray:
    """Return a number, or a list of numbers, as one row."""
    row = np.array(value, ndmin=2)
    return row if row.dtype == bool else row.astype(float, copy=False)


def call(name: str, arguments: Sequence[Value], results: int) -> Sequence[Value]:
    """Call a function for its first ``results`` values."""
    values: Sequence[Value]
    if name in COLUMNS and not arguments:
        values = [matrix(number) for number in COLUMNS[name].values()]
    elif name == "size" and len(arguments) == 1 and results == 2:
        values = [matrix(side) for side in array(arguments[0]).shape]
    elif name in _FUNCTIONS:
        function, counts = _FUNCTIONS[name]
        if len(arguments) not in counts:
            raise MatlabError(f'pfdf does not evaluate "{name}" with {len(arguments)} arguments')
        values = [function(*arguments)]
    else:
        raise MatlabError(f'"{name}" is neither a variable that is set above nor a function that pfdf evaluates')
    if len(values) < results:
        raise MatlabError(f'pfdf does not evaluate "{name}" with {results} results')
    return values[:results]


def _elementwise(function: Callable[..., np.ndarray], value: Value) -> np.ndarray:
    return real(function(numbers(value)), numbers(value))


def _filled(fill: float, *sides: Value) -> np.ndarray:
    shape = numbers(sides[0]).ravel() if len(sides) == 1 else np.array([scalar(side) for side in sides])
    if len(shape) not in (1, 2) or (shape != np.floor(shape)).any():
        raise MatlabError("the size of an array is one or two whole numbers")
    return np.full(allowed([shape[0], shape[-1]]), fill)


def _reduced(function: np.ufunc, value: Value) -> np.ndarray:
    """Reduce each column, or the only row."""
    table = numbers(value)
    if not table.size:
        raise MatlabError("pfdf does not evaluate this function on an empty array")
    return function.reduce(table, axis=int(len(table) == 1), keepdims=True)


def _extreme(function: np.ufunc, first: Value, second: Value | None = None) -> np.ndarray:
    if second is None:
        return _reduced(function, first)
    allowed(common_shape(numbers(first), numbers(second)))
    return function(numbers(first), numbers(second))


def _size(value: Value, axis: Value | None = None) -> np.ndarray:
    if axis is not None and scalar(axis) not in (1, 2):
        raise MatlabError("an array has the dimensions 1 and 2")
    return matrix(array(value).shape if axis is None else array(value).shape[int(scalar(axis)) - 1])


def _find(value: Value) -> np.ndarray:
    found = matrix(np.flatnonzero(numbers(value).T) + 1)
    return found if len(numbers(value)) == 1 else found.T


_MATHEMATICS: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sign")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "deg2rad", "rad2deg", "isinf", "isnan", "isfinite")},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
}

# Each function, with the numbers of arguments that it takes.
_FUNCTIONS: dict[str, tuple[Callable[..., Value], tuple[int, ...]]] = {
    **{name: (partial(matrix, value), (0,)) for name, value in CONSTANTS.items()},
    **{name: (partial(_elementwise, function), (1,)) for name, function in _MATHEMATICS.items()},
    "true": (partial(matrix, True), (0,)),
    "false": (partial(matrix, False), (0,)),
    "zeros": (partial(_filled, 0.0), (1, 2)),
    "ones": (partial(_filled, 1.0), (1, 2)),
    "sum": (partial(_reduced, np.add), (1,)),
    "any": (partial(_reduced, np.logical_or), (1,)),
    "all": (partial(_reduced, np.logical_and), (1,)),
    "max": (partial(_extreme, np.fmax), (1, 2)),
    "min": (partial(_extreme, np.fmin), (1, 2)),
    "size": (_size, (1, 2)),
    "numel": (lambda value: matrix(array(value).size), (1,)),
    "length": (lambda value: matrix(max(array(value).shape) if array(value).size else 0), (1,)),
    "isempty": (lambda value: matrix(array(value).size == 0), (1,)),
    "find": (_find, (1,)),
    "struct": (dict, (0,)),
    "idx_dcline": (lambda: {name: matrix(number) for name, number in DC_LINE_COLUMNS.items()}, (0,)),
}
