"""The AC solution at the mean of each region, which is what the outputs are expanded around."""

from dataclasses import dataclass

import numpy as np

from pfdf._core import taylor_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.analytic.partition.regions import Regions
from pfdf.errors import PfdfError
from pfdf.grid.circuit import specified_injection
from pfdf.grid.compiled import CompiledFlow
from pfdf.grid.network import ISOLATED, REFERENCE


@dataclass(frozen=True, eq=False, kw_only=True)
class Centres:
    """The regions whose mean has an AC solution, and those solutions. Arrays are regions by nodes.

    The nodes are the buses, then one for each slack bus, and last the ground, which nothing moves. The "angle" of a
    slack's node is the power, in p.u., that the bus gives beyond its schedule. ``terms`` holds `Equations.terms`.
    """

    regions: Regions
    flow: CompiledFlow
    kind: Ints
    vm: Floats
    va: Floats
    terms: Complexes
    load_lost_mw: Floats

    def take(self, chosen: slice) -> "Centres":
        arrays = {name: value[chosen] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return Centres(regions=self.regions.take(chosen), flow=self.flow, **arrays)

    def taylor(self) -> kernel.Taylor:
        """Factor the Jacobian at each solution."""
        regions, moved = self.regions, self.regions.moved
        sizes = np.array([len(one.bus) for one in moved])
        series = fastest(kernel.Taylor)(
            self.flow._pattern,
            self.terms,
            self.kind,
            column_start=np.array([one.start for one in moved]) + (sizes.cumsum() - sizes)[:, None],
            column_bus=np.concatenate([one.bus for one in moved]),
            column_power=np.concatenate([one.power for one in moved]),
            shares=regions.columns.shares,
            surplus=np.array([one.surplus for one in moved]),
            scale=regions.scale,
        )
        if not series.regular:
            raise PfdfError(
                f"{regions.columns.model.name}: the AC equations have a zero pivot at a region's mean, as when a PV "
                "bus is joined by resistance alone. Use pfdf.simulate."
            )
        return series


def solve_centres(regions: Regions, flow: CompiledFlow) -> tuple[Centres, Bools]:
    """Solve the AC equations at the mean of each region. Also return which regions have a solution."""
    model = regions.columns.model
    points = model.operating_points(regions.centres.T) if regions.splits else flow.centre
    # The flow has solved the mean state already, but without reactive limits.
    flows = flow.solve(points) if regions.splits or model.reactive_limits else flow.base
    solved = np.isfinite(flows.vm[0])
    if not solved.any():
        what = "the mean of every region" if regions.splits else "the base case, with every input at its mean,"
        raise PfdfError(f"{model.name}: {what} has no solution within its limits")
    vm, va, kind = (np.ascontiguousarray(part.T[solved]) for part in (flows.vm, flows.va, flows.kind))
    dead = kind == ISOLATED
    vm[dead] = 0
    lost = (points.demand_mva.real.T[solved].clip(0) * (dead & (model.network.buses.kind != ISOLATED))).sum(axis=1)
    terms = flow.equations.terms((vm * np.exp(1j * va)).T, flow.circuit.ybus.data[:, None])
    power = flow.equations.power(terms) - specified_injection(model.network, points)[:, solved]
    slack = power.real[kind[0] == REFERENCE].T
    centres = Centres(
        regions=regions.take(solved),
        flow=flow,
        kind=kind.astype(np.intp),
        vm=np.hstack([vm, np.ones((len(vm), slack.shape[1] + 1))]),
        va=np.ascontiguousarray(np.hstack([va, slack, np.zeros((len(vm), 1))])),
        terms=terms.T,
        load_lost_mw=lost,
    )
    return centres, solved
