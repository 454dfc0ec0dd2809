"""Taylor series of the AC solution. `pfdf._core.dispatch.fastest` gives each entry from the fastest build.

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
    def respond(self, nodes: Ints, orders: int) -> Floats:
        """Return the series of some nodes along each column: regions by nodes by (2 * orders) by columns.

        Each of the one or two orders has the angle, and then the logarithm of the magnitude.
        """

    def follow(
        self, directions: Floats, ends: Ints, amplitude: Complexes, exponent: Complexes, linear: Floats
    ) -> tuple[Floats, Floats]:
        """Follow one direction for each output.

        Parameters
        ----------
        directions : regions by outputs by columns
        ends : outputs by 2
            The nodes a and b. The output's variables are ``ln |V_a|``, ``ln |V_b|`` and ``angle_a - angle_b``.
        amplitude, exponent, linear
            As in `compose`.

        Returns
        -------
        paths : regions by outputs by 3 orders by 3 variables
        changes : regions by outputs by columns
            How fast the output's slope by each column changes.
        """

def compose(response: Floats, ends: Ints, amplitude: Complexes, exponent: Complexes, linear: Floats) -> Floats:
    """Return the slopes and the curvatures of outputs: 2 by regions by outputs by columns.

    An output is ``Re sum(amplitude * exp(exponent @ change)) + linear * change[2]``, for the change of its variables.

    Parameters
    ----------
    response
        From `Taylor.respond`. With one order, the curvatures are 0.
    ends : outputs by 2
        The nodes a and b, as rows of the response.
    amplitude : regions by outputs by terms
    exponent : outputs by terms by 3
    linear : outputs
    """
