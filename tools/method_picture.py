"""Draw docs/images/method.png: one voltage of the built-in study rts79, on its way from the inputs to its curves.

python tools/method_picture.py
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pfdf
from pfdf.analytic.convolution.effort import choose_budget
from pfdf.analytic.convolution.problem import prepare
from pfdf.analytic.convolution.tasks import tabulate
from pfdf.analytic.expansion.terms import Expander
from pfdf.analytic.finite import finite_model
from pfdf.operation.outputs.names import outputs_of

OUTPUT, BLUE, ORANGE, GREY = "vm:8", "#1f5fa8", "#d9730d", "#8a8a8a"


def draw_blocks(axes, regions):
    k, split = max(regions.splits.items(), key=lambda item: item[1].count)
    source = regions.columns.source(k)
    size_mw = regions.columns.size_mw[regions.columns.signals_of(k)]
    values, state = np.unique(source.values @ size_mw / size_mw.sum(), return_inverse=True)
    block = np.zeros(len(values), dtype=int)
    block[state] = split.labels
    colours = np.where(np.cumsum(np.diff(block, prepend=block[0]) != 0) % 2, ORANGE, BLUE)
    axes.vlines(values, 0, np.bincount(state, source.probability), colors=colours, linewidth=2)
    axes.set(title=f"1. Cut an input into {split.count} blocks", xlabel=source.name, ylabel="Probability", ylim=0)


def draw_expansion(left, right, problem):
    likeliest = int(problem.centres.regions.weights.argmax())
    centres = problem.centres.take(slice(likeliest, likeliest + 1))
    expansion = Expander(centres, problem.formulas.nodes, curved=True).expand(problem.formulas, joint_curvature=True)
    slopes = np.sort(np.abs(expansion.terms[0, 0, 0]))[::-1][:20]
    left.bar(np.arange(1, len(slopes) + 1), slopes, color=BLUE)
    left.set(title="2. In a region, a term for each input", xlabel="Inputs, largest first", ylabel="Slope |a|, p.u.")
    left.set_xticks([1, 5, 10, 15, 20])
    z, offset = np.linalg.norm(slopes) * np.linspace(-5, 5), expansion.lines[0, 0, 0, 0].real
    right.plot(z, offset + z, color=GREY, linestyle="--", label="z alone")
    square, cube, low, high = expansion.transform[0, 0]
    z = z.clip(low, high)
    right.plot(z, offset + z + square * z**2 + cube * z**3, color=BLUE, label="transformed")
    right.set(title="3. Convolve, and transform the sum", xlabel="Sum z, p.u.", ylabel=f"{OUTPUT}, p.u.")
    right.legend(frameon=False)


def draw_curves(axes, problem, linear):
    for one, style, method in ((problem, "-", "multilinear"), (linear, "--", "linear")):
        tables = tabulate(one, np.zeros(1, dtype=np.intp))
        axes.semilogy(tables.levels[0], tables.below[0], style, color=BLUE, label=f"probability, {method}")
        axes.semilogy(tables.levels[0], tables.frequency[0], style, color=ORANGE, label=f"per hour, {method}")
    axes.set(title=f"4. Mix {len(problem.centres.regions)} regions", xlabel=f"At or below this {OUTPUT}, p.u.")
    axes.set(ylim=(1e-6, 1.5), xlim=tables.mean[0] + tables.std[0] * np.array([-6, 4]))
    axes.legend(frameon=False, fontsize="small", loc="upper left")


def main():
    model = finite_model(pfdf.load_study("rts79")._model)
    outputs = outputs_of(model, [OUTPUT])
    problem, linear = (prepare(model, outputs, choose_budget(model, curved=one, effort=1)) for one in (True, False))
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    draw_blocks(axes[0], problem.centres.regions)
    draw_expansion(axes[1], axes[2], problem)
    draw_curves(axes[3], problem, linear)
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).parents[1] / "docs/images/method.png", dpi=90)


if __name__ == "__main__":
    main()
