"""The kernel `pfdf._core.taylor_baseline` in plain NumPy, with dense matrices, for one region."""

import numpy as np

PQ, PV, REFERENCE = 1, 2, 3
TAIL_SCORE = 2.75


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


def compose(path, amplitude, exponent, linear):
    """Return three orders of an output, from those of its variables: ``path`` is orders by anything by variables."""
    d1, d2, d3 = path @ exponent.T
    return (np.array([d1, d2 + d1**2 / 2, d3 + d1 * d2 + d1**3 / 6]) @ amplitude).real + linear * path[..., 2]


def farthest_tail(mean, covariance):
    """Return the direction in which an ellipse of variance lies farthest from zero, and how far that is."""
    direction = np.linalg.eigh(covariance)[1][:, -1]
    direction *= np.sign(mean @ direction)
    for _ in range(4):
        point = mean + TAIL_SCORE * covariance @ direction / np.sqrt(direction @ covariance @ direction)
        direction = point / np.linalg.norm(point)
    return direction @ [1, 1j], np.linalg.norm(point)


def fit_lines(means, slopes):
    """From each end's complex mean and slopes, return the heavier end, its direction, the lines and the noise."""
    parts = np.stack([slopes.real, slopes.imag], axis=1)
    tails = [farthest_tail(np.array([m.real, m.imag]), own @ own.T) for m, own in zip(means, parts, strict=True)]
    heavier = int(np.argmax([reach for _, reach in tails]))
    turned = slopes[heavier] * np.conj(direction := tails[heavier][0])
    along = turned.real / (turned.real @ turned.real)
    noise = turned.imag - turned.real * (turned.imag @ along)
    noise /= np.linalg.norm(noise)
    return heavier, direction, np.roll(np.column_stack([means, slopes @ along, slopes @ noise]), heavier, 0), noise


def fit_transform(slope, curvature, second, third):
    """Return the transform that matches two higher orders along the slopes, and the curvatures that it leaves."""
    spread = np.linalg.norm(slope)
    shares = (slope / spread) ** 2
    own, alone = curvature @ shares, shares @ shares
    square = np.clip((second - own) / spread * (1 - alone) / ((1 - alone) ** 2 + 1e-3), -0.3, 0.3)
    cube = np.clip((third - 2 * square * own) / spread + 2 * square**2 * alone, -0.03, 0.03)
    flat = np.roots([3 * cube, 2 * square, 1 - 0.12])
    flat = flat.real[flat.imag == 0]
    low, high = flat[flat < 0].max(initial=-6), flat[flat > 0].min(initial=6)
    return [square / spread, cube / spread**2, low * spread, high * spread], curvature - square * spread * shares


def fit_rotation(slope, curvature, change, crossing, rough):
    """Return the rotation and the gain, given how the slopes ``change`` along their own direction."""
    direction = slope / np.linalg.norm(slope)
    turn = change - 2 * curvature * direction
    turn -= direction * (turn @ direction)
    turn /= max(np.linalg.norm(turn) / np.linalg.norm(slope) / 0.4, 1)
    scores = TAIL_SCORE * np.arange(-1, 2)
    jumps = np.sqrt((slope + scores[:, None] * turn) ** 2 + 2 * turn**2) @ crossing / (np.abs(slope) @ crossing)
    gain = np.polyfit(scores, jumps - 1, 2)[::-1] * (1 - direction**2 @ rough)
    return np.linalg.norm(turn) / np.linalg.norm(slope), gain
