"""The kernel `pfdf._core.tilted_baseline` in plain NumPy. ``chains`` are `FiniteInput`, and ``terms`` their tables."""

import numpy as np
from numpy_convolution import edgeworth, on_lattice

from pfdf.analytic.discrete import incremental_frequency


def tilt(chains, terms, strength):
    """Return each chain's tilted law, the mean and the variance of its term, and the relative entropy of all."""
    laws = [one.probability * np.exp(strength * own) for one, own in zip(chains, terms, strict=True)]
    laws = [law / law.sum() for law in laws]
    means = [law @ own for law, own in zip(laws, terms, strict=True)]
    variances = [law @ (own - mean) ** 2 for law, own, mean in zip(laws, terms, means, strict=True)]
    entropy = sum(law @ np.log(law / one.probability) for law, one in zip(laws, chains, strict=True))
    return laws, np.array(means), np.array(variances), entropy


def draw(law, uniform):
    """Return a state from each equal share of a law, shuffled. A uniform number gives a swap and a place in a share."""
    places, swaps = np.modf(uniform * np.arange(1, len(uniform) + 1))
    states = law.cumsum().searchsorted((np.arange(len(uniform)) + places) / len(uniform), "right")
    for k, other in enumerate(swaps.astype(int)):
        states[[k, other]] = states[[other, k]]
    return states


def law_of_sum(chains, terms, strength):
    """Return the first point's distance from the sum's mean, the cell, the law, and how many terms were not lumped."""
    laws, means, variances, _ = tilt(chains, terms, strength)
    spread, smooth = np.sqrt(variances.sum()), np.sqrt(variances @ [len(law) > 7 for law in laws])
    cell, kept, moments = np.clip(2 * smooth, 0.2 * spread, spread) / 16, [], np.zeros(6)
    for one, own, law, mean in zip(chains, terms, laws, means, strict=True):
        x, steps = (own - mean) / cell, incremental_frequency(own, one.flux) * law / one.probability
        if (law @ x**16) ** (1 / 16) * cell > 0.45 * min(2 * smooth, spread):
            kept.append(on_lattice(x, law, steps))
        else:
            second = law @ x**2
            moments += [second, law @ x**3, law @ x**4 - 3 * second**2, steps.sum(), steps @ x, steps @ (x**2 - second)]
    half = int(7 * np.sqrt(moments[0])) + 1
    first, x = -half, np.arange(-half, half + 1)
    p = edgeworth(x, *moments[:3])
    f = p * (moments[3] + moments[4] * x / moments[0] + moments[5] * (x**2 - moments[0]) / (2 * moments[0] ** 2))
    for start, (p_term, f_term) in kept:
        first, p, f = first + start, np.convolve(p, p_term), np.convolve(f, p_term) + np.convolve(p, f_term)
    return first * cell, cell, np.array([p, f]), len(kept)


def kernel(z, bandwidth):
    weights = np.exp(-((z / bandwidth) ** 2) / 2)
    return weights / weights.sum()


def refit(chains, terms, states, values, chosen, mean, spread, bandwidth):
    """Return the refitted terms and each flow's leverage. ``states`` is chains by flows, each numbered on its own."""
    sums = sum(own[at] for own, at in zip(terms, states, strict=True))
    z, tables = (sums - mean) / spread, []
    for k in chosen:
        both = np.array([terms[k], chains[k].values[:, 0]])
        low, high = both[:, states[k]].min(axis=1, keepdims=True), both[:, states[k]].max(axis=1, keepdims=True)
        of_term, of_input = (both.clip(low, high) - (low + high) / 2) / (high - low)
        tables.append(np.array([of_term, of_input, of_input**2]))
    features = np.vstack([z, z**2, *(table[:, states[k]] for k, table in zip(chosen, tables, strict=True))])
    weights, refitted = kernel(z, bandwidth), list(terms)
    features -= (features @ weights)[:, None]
    solver = np.linalg.solve(
        features * weights @ features.T + 0.05 / len(z) * np.eye(len(features)), features * weights
    )
    slopes = solver @ (values - sums)
    for k, table, own in zip(chosen, tables, slopes[2:].reshape(-1, 3), strict=True):
        refitted[k] = terms[k] + own @ table / max(1 + slopes[0] / spread, 0.3)
    return refitted, (features * solver).sum(axis=0) + weights
