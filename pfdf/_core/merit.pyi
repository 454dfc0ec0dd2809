"""The merit order of many states: start units, load them at equal incremental cost, and shed or curtail the rest.

Powers are in MW. Every array is C-contiguous, and no shape or index is checked.
"""

from pfdf._types import Bools, Floats, Ints

class Dispatcher:
    """One merit order, with the work space of one thread. It keeps the arrays, and only reads them.

    Parameters
    ----------
    rows : units + scheduled + fixed
        Rows of ``power``: the dispatched units in the order in which they start, then the generators that follow a
        schedule unless they are curtailed, and then those that keep theirs whatever happens.
    scheduled
        The number of the second kind.
    pmin_mw : units
        The least output of a unit that runs, or its capacity if that is less. A negative one takes power.
    always : units
        Whether a unit runs whenever it has any capacity.
    supply_mw : steps by units
        Each unit's output as the incremental cost rises, from Pmin in the first row to Pmax in the last, and linear
        between rows. There are at least two. This is the transpose of `MeritOrder.supply_mw`.
    loss_share
        The losses to cover, in MW for each MW of load served.
    """

    def __init__(
        self, rows: Ints, scheduled: int, pmin_mw: Floats, always: Bools, supply_mw: Floats, loss_share: float
    ) -> None: ...
    def dispatch(self, power: Floats, drawn: Floats, outcome: Floats) -> None:
        """Dispatch each state by itself.

        Parameters
        ----------
        power : generators by states, in and out
            In, the capacity of each dispatched unit and the schedule of the others. Out, what each gives to the grid.
            The fixed generators, and those not in ``rows``, stay as they are.
        drawn : 3 by states, in
            What the buses take from the grid: whatever happens, as load that can be shed, and as infeed that can be
            curtailed, which is negative.
        outcome : 4 by states, out
            The MW shed, the MW curtailed, and the shares of the load and of the infeed that are kept, from 0 to 1.
        """
