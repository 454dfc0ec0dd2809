"""How many exact flows a solve may take."""

from dataclasses import dataclass

from pfdf.analytic.states.space import is_outage
from pfdf.operation.model import Model

MOST_EFFORT = 1000
# The most flows for the limits on 100 buses: about a minute on one core. A larger grid gets fewer.
_MOST_FLOWS = 2.2e6
# A state that needs a remedy takes the time of ten to a hundred flows, so the limits get this share of theirs.
_SHARE_WITH_DC_REMEDY, _SHARE_WITH_AC_REMEDY = 0.2, 0.06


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
    widened
        The states of the widened sample, which shows the limits that are within reach.
    limits
        The most flows for measuring the limits. Many studies need less.
    """

    effort: float
    checked: bool
    joint_states: int
    survey: int
    widened: int
    limits: int


def flow_budget(model: Model, *, checked: bool, effort: float) -> FlowBudget:
    """Give a larger grid fewer flows, but more time: seconds on 24 buses, and minutes on 2,000."""
    size = max(len(model.network.buses), 14) / 100
    # A state with no chronology needs no second flow.
    pairs = 24_000.0 if model.why_timeless else 12_000.0
    # Among many inputs a failure mode takes longer to learn. A small grid can afford more flows.
    background = max(sum(not is_outage(one) for one in model.inputs), 1)
    limits = 280_000 * min(size, 1) ** -0.8 * background**0.4
    limits = min(limits, _MOST_FLOWS * size**-0.8)
    widened = max(6000 * size**-0.6, 3000)
    if model.remedy:
        share = _SHARE_WITH_DC_REMEDY if model.remedy.dc else _SHARE_WITH_AC_REMEDY
        limits *= share
        pairs *= share**0.5
        widened *= share**0.25
    return FlowBudget(
        effort=effort,
        checked=checked,
        joint_states=int(min(effort, 20) * min(50_000, 10_000 / size)),
        survey=int(max(effort * pairs * size ** (-0.6 if size < 1 else -0.35), 500)),
        widened=int(max(effort, 0.5) * widened),
        limits=int(max(effort, 0.1) * limits),
    )
