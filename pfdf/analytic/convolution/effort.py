"""What a method and an effort mean for a study of a given size."""

from dataclasses import dataclass

from pfdf.operation.model import Model


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The limits on the convolution's work.

    Attributes
    ----------
    curved
        Whether the expansions go beyond first order.
    regions, error
        The most regions, and the mean error, in standard deviations, at which splitting stops sooner. Each region
        costs a whole convolution.
    unsplit_error
        An output is convolved in one region if its error there is under this many standard deviations.
        0 gives every output all the regions.
    lumping
        A term is lumped if its reach is under this many standard deviations of what smooths it. A lower threshold
        convolves more terms, and keeps more of the shape of the far tails.
    resolution
        The points of a lattice in each standard deviation. A transform's time grows in proportion.
    levels
        The levels of each curve. They cost memory, and the curve is straight between them.
    checks
        The number of check flows.
    curve_all
        Whether every output gets the curvature between inputs, which costs five solves for each. On a large grid
        only those get it that can reach a limit or are visibly skewed.
    """

    curved: bool
    regions: int
    error: float
    unsplit_error: float
    lumping: float
    resolution: float
    levels: int
    checks: int
    curve_all: bool


def choose_budget(model: Model, *, curved: bool, effort: float) -> Budget:
    """Scale the work so that the default takes under a second on hundreds of buses, and stays usable on thousands."""
    buses, joint = len(model.network.buses), any(one.width > 1 for one in model.inputs)
    # On a small grid the finest work costs next to nothing. On a very large one no few inputs make the error.
    small, large = buses <= 20, buses > 3000
    regions = (1 if large else min(max(1600 / buses, 4), 48 if buses > 12 else 96)) * (2 if joint and buses > 40 else 1)
    finer = min(max(effort, 0.5), 30) ** 0.35
    # One linearization errs by ten times as much as the coarser tables do.
    levels, resolution = (288, 20) if small else (192, 16) if curved else (128, 10)
    return Budget(
        curved=curved,
        regions=max(int(regions * effort), 1) if curved else 1,
        error=0.002 / effort,
        unsplit_error=0.0 if small else 0.03 / effort,
        lumping=(0.45 if small or curved else 0.6) / finer,
        resolution=resolution * finer,
        levels=int(levels * max(finer, 1)),
        checks=(64 if buses > 200 else 192) if curved else 0,
        curve_all=buses <= 1000 or effort >= 2,
    )
