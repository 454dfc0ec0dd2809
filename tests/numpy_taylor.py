"""The kernel `pfdf._core.taylor_baseline` in plain NumPy, with dense matrices, for one region."""

import numpy as np

PQ, PV, REFERENCE = 1, 2, 3


def series(terms, kind, power):
    """Return three orders of ``ln V`` along one change of the buses' power, for the kernel's nodes.

    ``terms[i, j]`` is ``V_i conj(Y_ij V_j)``. The unknowns are the angles, the magnitudes' logarithms and the slack
    powers. A bus's power is the sum over its row of ``terms * exp(d)``, where ``d[i, j] = dw_i + conj(dw_j)``.
    """
    own, same = np.diag(terms.sum(axis=1)), np.eye(len(kind))
    angles, magnitudes, slacks = kind < REFERENCE, kind == PQ, kind == REFERENCE
    by_unknown = np.hstack([1j * (own - terms)[:, angles], (own + terms)[:, magnitudes], -same[:, slacks]])

    def equations(power):
        return np.concatenate([power.real[kind <= REFERENCE], power.imag[magnitudes]])

    def solve(power):
        found = np.linalg.solve(equations(by_unknown), equations(power))
        angle, magnitude, slack = np.split(found, np.cumsum([angles.sum(), magnitudes.sum()]))
        w = 1j * same[:, angles] @ angle + same[:, magnitudes] @ magnitude
        return np.concatenate([w, 1j * slack, [0]]), w[:, None] + w.conj()

    first, d1 = solve(power)
    second, d2 = solve(-(terms * d1**2 / 2).sum(axis=1))
    third, _ = solve(-(terms * (d1 * d2 + d1**3 / 6)).sum(axis=1))
    return np.array([first, second, third])


def variables(w, a, b):
    """Return ``ln |V_a|``, ``ln |V_b|`` and the angle between them, along the last axis."""
    return np.stack([w[..., a].real, w[..., b].real, (w[..., a] - w[..., b]).imag], axis=-1)


def compose(first, second, amplitude, exponent, linear):
    """Return an output's slope and curvature, from two orders of its variables."""
    d1, d2 = exponent @ first, exponent @ second
    return (amplitude @ d1).real + linear * first[2], (amplitude @ (d2 + d1**2 / 2)).real + linear * second[2]
