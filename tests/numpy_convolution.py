"""The kernel `pfdf._core.convolution_baseline` in plain NumPy, for one sum in one region.

A law is the position of its first point, in cells, and two rows: probability and incremental frequency.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermeval

from pfdf.analytic.partition.blocks import Moments


def describe_block(block):
    """Return the rows of `Moments` for a block of several columns that are far from normal, and its fastest exit."""
    x, p, (start, end) = block.x, block.probability, block.x.T[block.transitions.T]
    third, fourth, reach, same = x**3 @ p, x**4 @ p, (x**16 @ p) ** (1 / 16), np.ones(len(x))
    shape = [third, fourth - 3, fourth - 1 - third**2, x.min(axis=1), x.max(axis=1)]
    size = [reach, reach**2, same, same * (0.003 + 0.15 * min(1 / (12 * p @ p), 1) ** 2)]
    # The integrals of 1, x and x**2 - 1 over the levels that a jump crosses.
    crossed = [
        np.sign(end - start) * (f(end) - f(start)) for f in (lambda t: t, lambda t: t**2 / 2, lambda t: t**3 / 3 - t)
    ]
    leaving = np.bincount(block.transitions.ravel(), block.rates.repeat(2), len(p))
    return [*shape, *size, *(block.rates @ part for part in (*crossed, (end - start) ** 2))], (leaving / p).max()


def lump(slope, curvature, moments, threshold):
    """Return which terms are kept, and the cumulants and the moments of the crossing frequency of the others."""
    m = dict(zip(Moments.__members__, moments, strict=True))
    regression = slope + curvature * m["SKEWNESS"]
    variance = regression**2 + curvature**2 * m["SQUARE_VARIANCE"]
    reach = np.where(m["KEPT"], np.inf, np.abs(slope) * m["REACH"] + np.abs(curvature) * m["SQUARE_REACH"])
    limit = threshold * np.sqrt(variance.sum())
    for _ in range(5):
        last, limit = limit, threshold * np.sqrt(variance @ np.where(reach > limit, m["SMOOTHNESS"], 1))
        if limit >= 0.9 * last:
            break
    parts = [
        variance,
        regression**3 * m["SKEWNESS"] + 3 * regression**2 * curvature * m["SQUARE_VARIANCE"],
        regression**4 * m["KURTOSIS"],
        np.abs(slope * m["CROSSING"] + 2 * curvature * m["CROSSING_MEAN"]),
        np.abs(slope) * slope * m["CROSSING_MEAN"],
        np.abs(slope) ** 3 * m["CROSSING_VARIANCE"],
    ]
    return reach > limit, np.array(parts) @ (reach <= limit)


def on_lattice(values, probability, steps):
    """Return the law of a term, with each state split between two points and the likeliest on one."""
    anchor = values[probability.argmax()]
    first = anchor - np.ceil(anchor - values.min())
    shares = np.maximum(1 - np.abs((values - first)[:, None] - np.arange(values.max() - first + 2)), 0)
    return first, np.array([probability, steps]) @ shares


def term_law(block, values):
    """Return the law of a block's term, and the variance that the lattice adds. Values are in cells."""
    low, high = block.transitions.T
    rises = block.rates * np.sign(values[high] - values[low])
    steps = np.bincount(low, rises, len(values)) - np.bincount(high, rises, len(values))  # eq. 14
    law = on_lattice(values, block.probability, steps)
    part = (values - law[0]) % 1
    return law, block.probability @ (part * (1 - part))


def edgeworth(points, variance, third, fourth):
    """Return the probabilities of some whole numbers, for a law of mean 0 with these cumulants."""
    z, skew, excess = points / np.sqrt(variance), third / variance**1.5, fourth / variance**2
    series = hermeval(z, [0, 0, 0, skew / 6, excess / 24, 0, skew**2 / 72])
    beyond = np.maximum(-0.5 - series, 0)
    g = np.exp(-(z**2) / 2) * np.maximum(1 + series, 0.5) / np.polyval([1, 4 / 3, 2, 2, 1], beyond)
    return g / g.sum()


def lump_law(variance, third, fourth, c0, c1, c2, half):
    """Return the law of the lumped terms and its variance, in cells, for a variance of more than 2."""
    points = np.arange(-half - 2, half + 3)
    g = np.pad(edgeworth(points[2:-2], variance, third, fourth), 2)
    differences = np.array([[0, 1 / 2, 0, -1 / 2, 0], [0, -1, 2, -1, 0], [1 / 4, -1 / 2, 0, 1 / 2, -1 / 4]])
    steps = np.convolve(g, [c0, c1, c2 - c0 / 3] @ differences, "same")
    return (points[0] - g @ points, np.array([g, steps])), g @ points**2 - (g @ points) ** 2


def table(blocks, values, summary, cell):
    """Return the cuts of a sum's lattice, and the probability below and the frequency at each."""
    laws, blurs = zip(*(term_law(block, one / cell) for block, one in zip(blocks, values, strict=True)), strict=True)
    variance, extent, lumped = summary[0] / cell**2, summary[5], summary[6:] / cell ** np.array([2, 3, 4, 1, 2, 3])
    blur = sum(blurs) + 1 / 12
    (first, (p, f)), placed = lump_law(lumped[0] - blur, *lumped[1:], half=np.ceil(extent / cell) + 1)
    for start, (p_term, f_term) in laws:
        first, p, f = (
            first + start,
            np.convolve(p, p_term),
            np.convolve(f, p_term) + np.convolve(p, f_term),
        )  # eq. 17, 18
    shrink = np.sqrt(variance / (variance + max(blur + placed - lumped[0], 0)))
    low, high = sum(map(min, values)) - extent, sum(map(max, values)) + extent
    cuts = np.clip((first - 0.5 + np.arange(len(p) + 1)) * cell * shrink, low, high)
    return cuts, np.append(0, p.cumsum()), np.append(0, f.cumsum())  # eq. 27 and 29


def read_sum(v, below, frequency, line, nodes, levels):
    """Return the probability of a real output being at most each level, and the frequency there."""
    scores, weights = hermegauss(nodes)
    at = (levels - line[0]) / (1 + line[2] * scores[:, None])
    return [weights @ np.interp(at, v, row) / weights.sum() for row in (below, frequency)]


def read_modulus(v, below, frequency, lines, nodes, jump_rate, levels):
    """Return the probability of a modulus being at most each level, and the entries there along its line."""
    total, (scores, weights) = np.zeros((2, len(levels))), hermegauss(nodes)
    for score, weight in zip(scores, weights / weights.sum(), strict=True):
        offset, along = (lines[:, 0] + score * lines[:, 2])[:, None], lines[:, 1, None]
        half = np.sqrt(np.maximum(levels**2 / np.abs(along) ** 2 - (offset / along).imag ** 2, 0))
        high = (half - (offset / along).real).min(axis=0)
        low = np.minimum((-half - (offset / along).real).max(axis=0), high)
        inside, ends = np.interp(high, v, below) - np.interp(low, v, below), np.interp([low, high], v, frequency)
        both = np.maximum(ends.min(axis=0), 1e-100)
        x = jump_rate * inside / both
        total += weight * np.array([inside, ends.sum(axis=0) - 2 * both / (1 + x + x**2 / 2)])
    return total


def transformed(z, transform):
    """Return the cubic of z within the transform's range, and its tangent beyond."""
    square, cube, low, high = transform
    t = np.clip(z, low, high)
    return t + square * t**2 + cube * t**3 + (z - t) * (1 + 2 * square * t + 3 * cube * t**2)


def outline(summary, transform, lines, modulus):
    """Return the points at which the noise is read, and the output's range."""
    spread, ends, (offset, along, across) = np.sqrt(summary[0]), transformed(summary[2:4], transform), lines.T
    noise, turned = np.abs(across), offset * across.conj() / np.abs(across)
    if modulus:
        effect = noise * (noise + np.abs(turned.real) + 3 * spread * np.sqrt(np.maximum(np.abs(along) ** 2 - 1, 0)))
        effect /= spread * np.maximum(np.abs(turned.imag) - 3 * spread, noise)
    nodes = [1, 3, 7][np.searchsorted([0.02, 0.3], effect[0]) if modulus else int(noise[0] > 0.025)]
    noise = 1.00002 * hermegauss(nodes)[0][-1] * noise
    if not modulus:
        return nodes, *(offset.real + (1 + noise) * ends)
    low = np.abs(offset + along * np.clip(-(offset / along).real, *ends)) - noise
    return nodes, low.max(initial=0), (np.abs(offset + along * ends[:, None]) + noise).max()


def place_levels(centre, spread, low, high, tie, limits, count):
    """Return the levels of an output with no atom, and where they are read."""
    scale = 2.5 * spread
    spaced = centre + scale * np.sinh(np.linspace(*np.arcsinh((np.array([low, high]) - centre) / scale), count - 6))
    plain, ends = np.append(spaced[1:-1], np.fmin(limits, high).clip(low)), np.array([low, high, high])
    return [np.sort(np.concatenate([plain, ends - shift, ends + shift])) for shift in (0, tie)]


def tidy(levels, below, frequency, floor, exit_rate):
    """Return one curve without its round-off, and its mean and standard deviation."""
    below = np.minimum(np.maximum.accumulate(below), 1)
    lesser = np.minimum(below, below[-1] - below)
    mass, middle = np.diff(below) / below[-1], (levels[1:] + levels[:-1]) / 2
    moments = mass @ middle, np.sqrt(mass @ (middle - mass @ middle) ** 2)
    return below, frequency.clip(0, exit_rate * lesser * (lesser >= floor)), moments
