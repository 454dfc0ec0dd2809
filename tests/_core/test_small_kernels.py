"""The kernels `merit`, `heating` and `cascade`, each against its twin in plain NumPy."""

from dataclasses import replace
from functools import partial

import numpy as np
import numpy_cascade
import numpy_heating
import numpy_merit
import pytest
from cascade_grids import grid, random_grid
from numpy.testing import assert_allclose

from pfdf._core import cascade, merit
from pfdf._core.heating import LinearHeating
from pfdf.cascading.heating import HeatEquation
from pfdf.cascading.units import Units
from pfdf.grid.dc import DcGrid
from pfdf.processes.heat_balance import Conductors, HeatBalance, Weather

assert_close = partial(assert_allclose, rtol=1e-9, atol=1e-7)


def draw_mw(rng, low, high, size, whole):
    """Whole tens of MW tie with each other, and meet limits exactly."""
    mw = rng.uniform(low, high, size)
    return mw.round(-1) if whole else mw


@pytest.mark.parametrize("seed", range(40))
def test_the_merit_order(seed):
    """The 37 states are two of the kernel's tiles and a part of one. The last generator is not in ``rows``."""
    rng, units, states = np.random.default_rng(seed), seed % 7, 37
    mw = partial(draw_mw, rng, whole=seed % 2)
    pmin = mw(-20, 60, units)
    widths = mw(0, 40, (rng.integers(1, 7), units))
    widths *= rng.random(widths.shape) < 0.6
    supply = np.cumsum([pmin, *widths], axis=0)
    always, loss_share = (pmin <= 0) | (rng.random(units) < 0.2), rng.choice([0, 0, 0.05])
    rows = rng.permutation(units + 4)
    power = mw(-10, 30, (units + 5, states))
    power[rows[:units]] = np.maximum(supply[-1], 0)[:, None] * rng.choice([0, 0.25, 0.5, 1, 1, 1], (units, states))
    drawn = np.array([mw(-10, 30, states), mw(-20, 60 + 60 * units, states), mw(-40, 10, states)])

    expected, outcomes, outcome = power.copy(), [], np.empty((4, states))
    dispatched, scheduled, fixed = np.split(rows, [units, units + 2])
    twin = partial(numpy_merit.dispatch, pmin=pmin, always=always, supply=supply, loss_share=loss_share)
    for state, taken in zip(expected.T, drawn.T, strict=True):
        state[dispatched], state[scheduled], one = twin(state[dispatched], state[scheduled], state[fixed], taken)
        outcomes.append(one)
    merit.Dispatcher(rows, 2, pmin, always, supply, loss_share).dispatch(power, drawn, outcome)
    assert_close(power, expected)
    assert_close(outcome.T, outcomes)


@pytest.mark.parametrize("need", [0, 20, 50, 100, 160, 200])
@pytest.mark.parametrize("off_by", [-1e-5, -1e-9, 1e-9, 1e-5])
def test_round_off_in_the_need_starts_no_unit_and_sheds_no_load(need, off_by):
    pmin, pmax, always, none = np.array([50.0, 20, 10]), np.array([100.0, 60, 40]), np.zeros(3, bool), np.empty(0)
    supply, drawn = np.array([pmin, pmax]), np.array([0, need + off_by, 0])
    output, _, expected = numpy_merit.dispatch(
        pmax, none, none, drawn, pmin=pmin, always=always, supply=supply, loss_share=0
    )
    power, outcome = pmax[:, None].copy(), np.empty((4, 1))
    merit.Dispatcher(np.arange(3), 0, pmin, always, supply, 0).dispatch(power, drawn[:, None], outcome)
    assert_close(power[:, 0], output)
    assert_allclose(outcome[:, 0], expected, rtol=1e-6)


def units_of(network):
    return Units(network, np.zeros(len(network.buses), dtype=np.intp))


def steady_powers(network, steps=1):
    """Return the network's own demand and schedule, with no infeed and every unit up."""
    buses, units = network.buses, network.generators
    return [np.tile(x[:, None], steps) for x in (buses.pd_mw, 0 * buses.pd_mw, units.pg_mw, np.ones(len(units)))]


def random_powers(rng, network, steps, whole=False):
    """Return the demand, infeed, schedule and availability of some steps, from light load to heavy."""
    buses, units = (len(network.buses), steps), (len(network.generators), steps)
    demand = draw_mw(rng, 0, rng.uniform(10, 150, steps), buses, whole) * (rng.random(buses) < 0.7)
    infeed = draw_mw(rng, 0, 100, buses, whole) * (rng.random(buses) < 0.2)
    return [demand, infeed, draw_mw(rng, -50, 220, units, whole), rng.choice([0, 0.5, 1, 1], units)]


@pytest.mark.parametrize("seed", range(20))
def test_the_dc_flow_of_islands(seed):
    """The injections do not balance, some reactances are negative, and any bus may be the reference."""
    rng = np.random.default_rng(seed)
    network, closed, *_ = random_grid(rng)
    x_pu, tap = rng.uniform(0.02, 0.4, 9) * rng.choice([-1, 1, 1, 1], 9), rng.uniform(0.9, 1.1, 9)
    branches = replace(network.branches, x_pu=x_pu, tap=tap, shift_deg=rng.choice([-10.0, 0, 5], 9))
    network = replace(network, branches=branches, buses=replace(network.buses, kind=np.roll(network.buses.kind, seed)))
    for one in (closed, np.ones(9, bool), np.zeros(9, bool)):
        injection = rng.normal(0, 100, 8)
        assert_close(DcGrid(network).topology(one).flows(injection), numpy_cascade.dc_flows(network, one, injection))


def test_the_dc_flow_takes_one_injection_for_each_bus():
    network, closed, *_ = random_grid(np.random.default_rng(0))
    with pytest.raises(ValueError, match="one injection per bus"):
        DcGrid(network).topology(closed).flows(np.zeros(7))


@pytest.mark.parametrize("dispatched", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_the_redispatch_of_islands(seed, dispatched):
    rng, whole = np.random.default_rng(seed), seed % 2
    network, closed, *_ = random_grid(rng)
    if whole:
        pmin, pmax = rng.choice([-20.0, 0, 30, 50], 6), rng.choice([50.0, 100], 6)
        network = replace(network, generators=replace(network.generators, pmin_mw=pmin, pmax_mw=pmax))
    powers, dispatcher = random_powers(rng, network, 12, whole), units_of(network).dispatcher(dispatched=dispatched)
    powers[0] *= 1 - 1e-12  # A minimum that misses the load by round-off still fits.
    dispatcher.load(*powers)
    topology = DcGrid(network).topology(closed)
    for step in range(12):
        output, injection, shed, _ = numpy_cascade.balance(network, closed, *(x[:, step] for x in powers), dispatched)
        assert_close(dispatcher.shed(topology, step), shed)
        assert_close(dispatcher.output, output)
        assert_close(dispatcher.injection, injection)


def follow_cascade(network, closed, powers, weather, times, lines, rating, stops):
    """Hold a `Stepper` to its twin after every trip, and close the tripped branches at each stop. Return the trips."""
    dc, dispatcher, heating = DcGrid(network), units_of(network).dispatcher(), LinearHeating(**lines)
    steps, traced, intact = len(times) - 1, len(closed) - 1, np.ones_like(closed)
    lost, loading, trace = np.zeros((steps, 3)), np.zeros(steps), np.zeros((steps, 5))
    stepper = cascade.Stepper(dispatcher, heating, rating, traced)
    dispatcher.load(*powers)
    stepper.load(times, *weather, np.zeros(steps), lost=lost, loading=loading, trace=trace)

    heat, time, temperature = partial(numpy_heating.linear, **lines), 0.0, np.full(len(closed), weather[0, 0])
    trips, past, highest = [], [], np.zeros(steps)
    for until in stops:
        now = closed.copy()
        while time < until:
            topologies = now, closed, intact
            new, branch = numpy_cascade.advance(
                network, topologies, powers, weather, heat, times, time, until, temperature
            )
            assert stepper.advance(*map(dc.topology, topologies), until) == branch
            time, temperature = until if branch < 0 else new[-1].time + new[-1].span, new[-1].end
            assert_close(stepper.time, time)
            assert_close(stepper.flows, new[-1].flows)
            assert_close(heating.temperature, temperature)
            rows = [[one.time, one.flows[traced], one.start[traced], *weather[:, one.step]] for one in new]
            assert_close(trace[: stepper.solved], rows)
            assert_close(stepper.first_shed, new[0].lost.sum())
            assert_close(stepper.peak_shed, max(one.lost[0] * (one.span > 0) for one in new))
            assert_close(stepper.cascade_energy, sum(one.lost[0] * one.span for one in new))
            for one in new if (now == closed).all() else []:
                can_trip = np.isfinite(lines["critical"])
                highest[one.step] = np.max(abs(one.flows) / rating * can_trip)
            past += new
            if branch >= 0:
                now[branch] = False
                trips.append(branch)

    assert_close(loading, highest)
    assert_close(lost, [sum(one.lost * one.span for one in past if one.step == step) for step in range(steps)])
    assert_close(stepper.hottest, np.max([one.end for one in past], axis=0))
    assert_close(stepper.overloaded, sum(one.span * (abs(one.flows) > rating + 1e-7) for one in past))
    return trips


@pytest.mark.parametrize("seed", range(20))
def test_a_cascade_with_linear_heating(seed):
    """One stop is within a step and one at a step's end. Some lines come back while they are still too hot."""
    rng, steps = np.random.default_rng(seed), 8
    network, *_ = random_grid(rng)
    times = np.append(0, rng.uniform(0.1, 1, steps).cumsum())
    weather = np.array([rng.uniform(-10, 45, steps), rng.uniform(0.2, 4, steps)])
    rating, cooling = rng.uniform(20, 80, 9), rng.choice([1.0, 5.0], 9)
    critical = np.where(rng.random(9) < 0.8, rng.uniform(40, 90, 9), np.inf)
    lines = {"critical": critical, "heating": 50 * cooling / rating**2, "cooling": cooling}
    stops = [times[2:4].mean(), times[5], times[-1]]
    powers, closed = random_powers(rng, network, steps), rng.random(9) < 0.85
    assert follow_cascade(network, closed, powers, weather, times, lines, rating, stops)


def trips_in_an_hour(network, closed=True, ambient_c=40.0, hours=1.0):
    """Every line is rated 100 MW, at which it just reaches 90 °C in air of 40 °C."""
    each = np.ones(len(network.branches))
    lines = {"critical": 90 * each, "heating": 0.02 * each, "cooling": 4 * each}
    closed, weather, times = (each * closed).astype(bool), np.array([[ambient_c], [1.0]]), np.array([0, hours])
    return follow_cascade(network, closed, steady_powers(network), weather, times, lines, 100 * each, [hours])


@pytest.mark.parametrize(("load_mw", "trips"), [(300, [0, 1]), (200.001, [0, 1]), (200 + 1e-8, []), (200, [])])
def test_of_two_equal_lines_the_first_trips_first_and_neither_at_its_rating(load_mw, trips):
    assert trips_in_an_hour(grid([0, load_mw], [(1, 0, 0, 1000)], [(1, 2, 100)] * 2), hours=24.0) == trips


def test_air_above_the_trip_temperature_trips_each_closed_line_at_once():
    network = grid([0, 10], [(1, 0, 0, 1000)], [(1, 2, 100)] * 3)
    assert trips_in_an_hour(network, [False, True, True], ambient_c=95.0) == [1, 2]


def test_a_phase_shifter_drives_no_flow_round_a_dead_island():
    network = grid([0, 0, 10], [(1, 0, 0, 1000)], [(1, 2, 100), (2, 3, 100), (2, 3, 100)], shift_deg=30)
    assert (trips_in_an_hour(network), trips_in_an_hour(network, [False, True, True])) == ([1], [])


def test_an_outage_that_lessens_the_shortage_costs_nothing():
    """The large unit's minimum keeps the two others off, until it is cut off itself."""
    units = [(1, 0, 90, 100), (2, 0, 50, 65), (2, 0, 50, 65)]
    assert trips_in_an_hour(grid([0, 135], units, [(1, 2, 100)]), [False]) == []


@pytest.mark.parametrize("seed", range(10))
def test_heating_by_ieee_738(seed):
    """Four lines of two kinds feed a load each. Each step closes them all. The last cannot trip."""
    ratings, rng, steps = pytest.importorskip("line_ratings"), np.random.default_rng(seed), 4
    (first, site), (second, _) = ratings.random_line(rng), ratings.random_line(rng)
    first["max_temperature_c"] = 65.0 if seed % 3 == 0 else first["max_temperature_c"]
    wires = {key: np.array([first[key], first[key], second[key], first[key]]) for key in first}
    unused = {"reconnect_h": np.ones(4), "dynamic_rating": np.zeros(4, bool)}
    conductors = Conductors(**wires, **unused, rated_current_a=np.full(4, np.nan), trips=np.arange(4) < 3)
    design = Weather(**ratings.DESIGN)
    balance = HeatBalance(formula="ieee738", conductors=conductors, design=design, calm_wind_m_s=0, **site).rated()
    weather, rating = np.array(Weather(**ratings.random_weather(rng, steps))), np.full(4, 100.0)
    network = grid([0] * 5, [(1, 0, 0, 1e4)], [(1, k, 100) for k in range(2, 6)])
    powers, times = steady_powers(network, steps), np.append(0, rng.uniform(0.05, 1, steps).cumsum())
    powers[0][1:] = rng.uniform(0, 170, (4, steps))
    if seed % 2:
        powers[0][4, 1] = 2000  # It runs away, up to the last node.
    if seed % 3 == 0:
        weather[0, 0] = 70  # The air alone trips the first kind, which is still too hot when it is closed again.

    dispatcher, heating = units_of(network).dispatcher(), HeatEquation(balance, rating).start()
    stepper, dc = cascade.Stepper(dispatcher, heating, rating, -1), DcGrid(network)
    dispatcher.load(*powers)
    stepper.load(times, *weather, lost=np.zeros((steps, 3)), loading=np.zeros(steps), trace=np.zeros((steps, 5)))

    def heat(start, span, flows, *air):
        current_a = flows / rating * balance.conductors.rated_current_a
        return numpy_heating.ieee738(start, span, current_a, Weather(*air), balance)

    for until in times[1:]:
        now = np.ones(4, bool)
        while stepper.time < until:
            start = stepper.time, until, np.array(heating.temperature)
            (one,), branch = numpy_cascade.advance(network, [now] * 3, powers, weather, heat, times, *start)
            assert stepper.advance(*[dc.topology(now)] * 3, until) == branch
            assert stepper.time == pytest.approx(one.time + one.span, abs=1e-6)
            assert_allclose(heating.temperature, one.end, rtol=1e-6, atol=1e-4)
            now[branch] = branch < 0
