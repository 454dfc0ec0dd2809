"""How many exact flows a solve may take."""

from dataclasses import dataclass

from pfdf.inputs.model import Model

MOST_EFFORT = 1000


@dataclass(frozen=True, kw_only=True)
class FlowBudget:
    """Counts of flows. They depend on the study and the effort alone, so that every run does the same.

    Attributes
    ----------
    checked
        False for the linear method, which takes only the flows that it cannot do without.
    joint_states
        A study with no more states than this is solved exactly in each.
    survey
        The states that are sampled for the whole curves.
    limits
        The most work, counted in flows, for settling the limits. Many studies need less.
    """

    effort: float
    checked: bool
    joint_states: int
    survey: int
    limits: int


def flow_budget(model: Model, *, checked: bool, effort: float) -> FlowBudget:
    """Give a larger grid fewer flows, but more time: seconds on 24 buses, and minutes on 2,000."""
    size = max(len(model.network.buses), 14) / 100
    # A state with no chronology needs no second flow.
    pairs = 24_000 if model.why_timeless else 12_000
    return FlowBudget(
        effort=effort,
        checked=checked,
        joint_states=int(min(effort, 20) * min(50_000, 10_000 / size)),
        survey=int(max(effort * pairs * size ** (-0.6 if size < 1 else -0.35), 500)),
        limits=int(max(effort, 0.1) * 260_000 * size ** (-1.1 if size < 1 else -0.45)),
    )
