"""Taylor series of the AC solution and its outputs. `dispatch.fastest` gives each entry from the fastest build.

A *node* is a bus, or else one of the slack buses again, in their order, or last the ground. The angle of a slack's
second node is the power that the bus gives beyond its schedule. The columns are a multiple of 16.
"""

from pfdf._core.ordering import Pattern
from pfdf._types import Complexes, Floats, Ints

class Taylor:
    """The AC equations of one grid, factored at one solution for each region.

    Parameters
    ----------
    pattern
        Of the admittance matrix.
    terms : regions by entries
        ``V_i conj(Y_ij V_j)`` for each entry of that matrix.
    kind : regions by buses
        PQ, PV, REFERENCE or ISOLATED. Every region has the same slack buses.
    column_start : regions by columns + 1
    column_bus, column_power : entries
        The injections of each column, in p.u., as the columns of a sparse matrix.
    shares : buses
    surplus : regions by columns
        Each column also takes ``shares * surplus`` from the injections.
    scale : regions by columns
        A factor on all that a column injects.
    """

    regular: bool  # False if a pivot is zero

    def __init__(
        self,
        pattern: Pattern,
        terms: Complexes,
        kind: Ints,
        *,
        column_start: Ints,
        column_bus: Ints,
        column_power: Complexes,
        shares: Floats,
        surplus: Floats,
        scale: Floats,
    ) -> None: ...

class Expander:
    """The response of some nodes to every column, from which it expands the outputs between them.

    Parameters
    ----------
    nodes
        Rising.
    vm, va : regions by all nodes
        The solutions.
    moments : regions by rows of `Moments` by columns
    curved
        Without it, the response is of first order and every curvature is 0.
    """

    def __init__(
        self, taylor: Taylor, nodes: Ints, *, vm: Floats, va: Floats, moments: Floats, curved: bool
    ) -> None: ...
    def expand(
        self,
        *,
        ends: Ints,
        moduli: int,
        coefficient: Complexes,
        exponent: Complexes,
        linear: Floats,
        constant: Floats,
        direct: Floats | None,
        joint_curvature: bool,
    ) -> tuple[Floats, Floats, Floats, Complexes, Floats]:
        """Return the fields of an `Expansion`, for outputs that `Formulas` describes.

        Parameters
        ----------
        ends : outputs by 2
            The nodes a and b. The output's variables are ``ln |V_a|``, ``ln |V_b|`` and ``angle_a - angle_b``.
        moduli
            0 for real outputs, or how many ends' moduli each is the greatest of.
        coefficient : outputs by 2 ends by 2 terms
        exponent : outputs by 2 ends by 2 terms by 3 variables
        linear : outputs
        constant : regions by outputs
        direct : regions by outputs by columns
            The value and the slopes of what bypasses the grid.
        joint_curvature
            Without it, the transform, the gain and the rotation are 0.
        """
