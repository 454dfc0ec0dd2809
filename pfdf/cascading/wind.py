"""The law of the wind speed under its uncertainty (Sansavini et al. 2014, section 3.3)."""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Floats
from pfdf.errors import PfdfError
from pfdf.operation.model import Model
from pfdf.processes.forms import ONE
from pfdf.processes.inputs import FiniteInput
from pfdf.study.weather import CascadeSettings

# The bracket in which the shape is sought. Real winds have 1.5 to 3; a fit outside it means that nothing varies.
_SHAPES = (0.05, 100.0)


@dataclass(frozen=True)
class WindLaw:
    """A Weibull law, and the share of the hours that are dead calm besides."""

    shape: float
    scale_m_s: float
    calm: float = 0.0

    def draw(self, rng: np.random.Generator, hours: int) -> Floats:
        share_above = np.minimum((1 - rng.random(hours)) / (1 - self.calm), 1.0)
        return self.scale_m_s * np.abs(np.log(share_above)) ** (1 / self.shape)


def wind_law(model: Model, settings: CascadeSettings) -> WindLaw:
    """Return the study's Weibull law, or else fit one to its wind."""
    if settings.weibull is not None:
        return WindLaw(*settings.weibull)
    signal = settings.wind_m_s[0][0]
    if signal != ONE:
        k = int(np.searchsorted(model.starts, signal, side="right")) - 1
        source = model.inputs[k]
        if isinstance(source, FiniteInput):
            law = fit_weibull(source.values[:, signal - model.starts[k]], source.probability)
            if law is not None:
                return law
    raise PfdfError(
        f'{model.name}: the uncertainty "wind_speed" needs weibull_shape and weibull_scale_m_s in [cascade], '
        "or a varying series or chain under wind_m_s in [weather] to fit them to"
    )


def fit_weibull(speeds_m_s: Floats, weights: Floats) -> WindLaw | None:
    """Fit by maximum likelihood. Calm hours, which no Weibull law gives, keep their share. None if nothing varies."""
    from scipy.optimize import brentq

    blowing = speeds_m_s > 0
    if not blowing.any():
        return None
    highest, share = speeds_m_s.max(), weights[blowing] / weights[blowing].sum()
    logs = np.log(speeds_m_s[blowing] / highest)

    def score(shape: float) -> float:
        powers = share * np.exp(shape * logs)
        return float(1 / shape + share @ logs - powers @ logs / powers.sum())

    if not score(_SHAPES[0]) > 0 > score(_SHAPES[1]):
        return None
    shape = brentq(score, *_SHAPES)
    scale_m_s = highest * (share @ np.exp(shape * logs)) ** (1 / shape)
    return WindLaw(float(shape), float(scale_m_s), float(weights[~blowing].sum() / weights.sum()))
