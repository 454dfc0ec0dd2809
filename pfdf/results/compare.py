"""Set a result beside a check of it, and say which differences are more than sampling noise."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from pfdf._types import HOURS_PER_YEAR, Bools, Floats
from pfdf.errors import PfdfError
from pfdf.grid.outputs import LIMIT_TOLERANCE, Limit, Side
from pfdf.operation.outputs.names import describe
from pfdf.results.curve import Curve, mean_duration
from pfdf.results.result import Result

TAIL = 0.003
# Durations are compared where the check has at least this many crossings an hour (R_F of Zhu et al. 2018).
LEAST_FREQUENCY = 0.02
# The chance that noise alone marks any row of a table.
FALSE_ALARM = 0.05

_SIMULATIONS = ("sequential", "mc", "lhs")
_LEVELS = 100
_TESTED_TAILS = np.array([TAIL, 0.03, 0.15, 0.4])
_NEGLIGIBLE = 1e-9
_FIGURES = ("probability", "frequency", "duration_below", "duration_above")
_TAIL_COLUMNS = ["tail_error_probability", "tail_error_frequency", "tail_noise"]
_LIMIT_COLUMNS = {
    **dict.fromkeys(["output", "element", "side"], str),
    "limit": float,
    "unit": str,
    **dict.fromkeys(["probability", "check_probability", "probability_noise"], float),
    **dict.fromkeys(["events_per_year", "check_events_per_year", "events_noise"], float),
    **dict.fromkeys(["duration_h", "check_duration_h", "largest_z"], float),
}
_LIMITS_SHOWN = 10


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Comparison:
    """What `compare` returns. Print it for a summary.

    Attributes
    ----------
    summary
        By kind of output: the ANSSE of probability, frequency and both durations, the median tail errors, and the
        number of outputs that differ beyond the noise.
    outputs
        By output: the four NSSE; the relative errors of probability and frequency, averaged over its two 0.3% tails;
        ``tail_noise``, the relative standard error of that probability; and ``largest_z``, its largest difference
        in standard errors. A figure that an output does not have is NaN.
    limits
        Every limit, worst first, with both answers. The ``_noise`` columns are standard errors of the differences.
    methods, seconds, power_flows
        Of the result, and of the check.
    """

    study_name: str
    summary: pd.DataFrame
    outputs: pd.DataFrame
    limits: pd.DataFrame
    methods: tuple[str, str]
    seconds: tuple[float, float]
    power_flows: tuple[int, int]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        runs = zip(("result", "check"), self.methods, self.seconds, self.power_flows, strict=True)
        head = [f"{role:>8}: {method}, {seconds:.3g} s, {flows:,} power flows" for role, method, seconds, flows in runs]
        blocks = ["\n".join([self.study_name, *head]), _summary_text(self.summary), _limits_text(self.limits)]
        return "\n\n".join([*filter(None, blocks), *(textwrap.fill(note, 100) for note in self.notes)])


def compare(result: Result, check: Result) -> Comparison:
    """Measure a result against a check, on the outputs that both hold.

    Parameters
    ----------
    result
        Usually from `solve`.
    check
        Usually from `simulate`. It is the reference of the relative errors, and gives the levels compared.

    Returns
    -------
    Comparison
        A row is marked ``beyond_noise`` if its difference is so large that sampling noise would mark some row of
        the table in only one comparison out of 20. The noise includes that of `solve`, at its limits and on the
        curves of a study that it samples.

    Examples
    --------
    >>> import pfdf
    >>> study = pfdf.load_study("rts79")
    >>> result = pfdf.solve(study, "linear", outputs=["vm:3"])
    >>> check = pfdf.simulate(study, "lhs", samples=200, rng=1, outputs=["vm:3"])
    >>> pfdf.compare(result, check).outputs.index.tolist()
    ['vm:3']
    """
    for one in (result, check):
        if not isinstance(one, Result):
            raise PfdfError(f"compare takes two results of solve or simulate, not {one!r}")
    names = sorted(set(result) & set(check), key={name: k for k, name in enumerate(check)}.__getitem__)
    if not names:
        raise PfdfError(f"the results of {result.study_name} and {check.study_name} have no output in common")
    if not np.array_equal(result.network.buses.number, check.network.buses.number):
        raise PfdfError(f"the results are of different networks: {result.network.source} and {check.network.source}")
    outputs, limits = _output_table(result, check, names), _limit_table(result, check, set(names))
    return Comparison(
        study_name=result.study_name,
        summary=_summary(outputs),
        outputs=outputs,
        limits=limits,
        methods=(result.method, check.method),
        seconds=(result.seconds, check.seconds),
        power_flows=(result.power_flows, check.power_flows),
        notes=tuple(_notes(result, check, names[0], outputs, limits)),
    )


def nsse(values: Floats, reference: Floats) -> float:
    """Return the normalised sum of square errors (Zhu et al. 2018, eq. 47). NaN if there is nothing to compare."""
    size = reference @ reference
    return float(np.sum((reference - values) ** 2) / size) if size > 0 else np.nan


def _summary(outputs: pd.DataFrame) -> pd.DataFrame:
    """Average each NSSE over the outputs of a kind (Zhu et al. 2018, eq. 48)."""
    kinds = outputs.groupby("kind", sort=False)
    ansse = kinds[[f"nsse_{figure}" for figure in _FIGURES]].mean().add_prefix("a")
    table = kinds.size().to_frame("outputs").join([ansse, kinds[_TAIL_COLUMNS].median()])
    return table.assign(beyond_noise=kinds["beyond_noise"].sum())


def _output_table(result: Result, check: Result, names: list[str]) -> pd.DataFrame:
    by_visits = _by_visits(result, check)
    curves = ((_away_from_limits(result, name), _away_from_limits(check, name)) for name in names)
    rows = [(*_curve_errors(*both), *_tail_errors(*both, by_visits)) for both in curves]
    columns = [*(f"nsse_{figure}" for figure in _FIGURES), *_TAIL_COLUMNS, "largest_z"]
    table = pd.DataFrame(rows, index=pd.Index(names, name="output"), columns=columns)
    table.insert(0, "kind", [name.partition(":")[0] for name in names])
    table["beyond_noise"] = table["largest_z"] > _critical_z(len(names) * 4 * len(_TESTED_TAILS), result, check)
    return table


def _away_from_limits(result: Result, name: str) -> Curve:
    """Drop a convolved curve's errors. They hold the expansion's, which is no noise and would hide any difference."""
    curve, convolved = result[name], result.settings.get("curves") == "convolved"
    return replace(curve, _cuts=replace(curve._cuts, probability_error=None)) if convolved else curve


def _curve_errors(curve: Curve, check: Curve) -> list[float]:
    """Return the NSSE of each figure, at levels spread evenly over the check's range."""
    low, high = check.quantile([0, 1])
    if not high - low > LIMIT_TOLERANCE:
        return [np.nan] * len(_FIGURES)
    levels = low + (high - low) * (np.arange(_LEVELS) + 0.5) / _LEVELS
    errors = [nsse(curve.probability(below=levels), check.probability(below=levels))]
    if not _timed(curve, check):
        return errors + [np.nan] * 3
    frequency, reference = curve.frequency(below=levels), check.frequency(below=levels)
    often = reference >= LEAST_FREQUENCY
    divisor = np.maximum(frequency[often], LEAST_FREQUENCY / 2)
    queries = [{side: levels[often]} for side in ("below", "above")]
    durations = [nsse(curve.probability(**query) / divisor, check.duration(**query)) for query in queries]
    return [*errors, nsse(frequency, reference), *durations]


def _tail_errors(curve: Curve, check: Curve, by_visits: Bools) -> list[float]:
    """Return the relative errors of probability and frequency in the tails, their noise, and the largest z."""
    # Step off the quantile, which may be an atom that the two methods place a hair apart.
    step = 0.01 * check.std + 10 * LIMIT_TOLERANCE
    levels: dict[Side, Floats] = {
        "below": check.quantile(_TESTED_TAILS) + step,
        "above": check.quantile(1 - _TESTED_TAILS) - step,
    }
    tails, scores = [], []
    for side, at in levels.items():
        probability, frequency = _pairs(curve, check, side, at, by_visits)
        scores += [probability.z, frequency.z]
        folded = side == "below" and curve.name.startswith(("s:", "loading:"))
        if not folded and TAIL / 3 < probability.check[0] < TAIL * 3:
            tails.append([probability.relative[0], frequency.relative[0], probability.noise[0] / probability.check[0]])
    return [*np.mean(tails or [[np.nan] * 3], axis=0), np.fmax.reduce(np.concatenate(scores))]


@dataclass(frozen=True)
class _Pair:
    """A figure by both methods, and the variance of each (2 by levels). NaN for what does not exist."""

    value: Floats
    check: Floats
    variances: Floats

    @classmethod
    def at(cls, curve: Curve, check: Curve, figure: str, side: Side, levels: Floats) -> "_Pair":
        unknown, query = np.full(len(levels), np.nan), {side: levels}
        has = [figure == "probability" or _timed(one) for one in (curve, check)]
        values = [getattr(one, figure)(**query) if ok else unknown for one, ok in zip((curve, check), has, strict=True)]
        sizes = [np.minimum(value, 1 - value) if figure == "probability" else value for value in values]
        variances = [
            _variance_if_agreed(getattr(one, f"{figure}_error")(**query), size, np.maximum(*sizes))
            if all(has) and _has_noise(one)
            else unknown
            for one, size in zip((curve, check), sizes, strict=True)
        ]
        return cls(values[0], values[1], np.array(variances))

    @property
    def noise(self) -> Floats:
        """The standard error of the difference. NaN if neither figure has one."""
        return np.where(np.isnan(self.variances).all(axis=0), np.nan, np.sqrt(np.nansum(self.variances, axis=0)))

    @property
    def relative(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.abs(self.value / self.check - 1)

    @property
    def z(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            difference = np.abs(self.value - self.check)
            return np.where(difference <= _NEGLIGIBLE, 0 * self.noise, difference / self.noise)


def _pairs(curve: Curve, check: Curve, side: Side, levels: Floats, by_visits: Bools) -> tuple[_Pair, _Pair]:
    """Return the probabilities and the frequencies. The time in a few visits is no surer than their number."""
    probability, frequency = (_Pair.at(curve, check, figure, side, levels) for figure in ("probability", "frequency"))
    size = np.maximum(*(np.minimum(one, 1 - one) for one in (probability.value, probability.check)))
    often = np.maximum(frequency.value, frequency.check)
    least = frequency.variances * (size / np.where(often > 0, often, np.inf)) ** 2
    variances = np.where(by_visits[:, None], np.fmax(probability.variances, least), probability.variances)
    return replace(probability, variances=variances), frequency


def _by_visits(*results: Result) -> Bools:
    """Say which results add up the time of their visits. `solve` measures a probability apart from its frequency."""
    return np.array([one.method == "sequential" for one in results])


def _variance_if_agreed(error: Floats, seen: Floats, larger: Floats) -> Floats:
    """A run that by chance saw few events understates its own noise: scale its variance up to the larger answer."""
    return error**2 * np.maximum(larger / np.maximum(np.maximum(seen, error), _NEGLIGIBLE), 1.0)


def _critical_z(tests: int, *results: Result) -> float:
    """Return the two-sided Bonferroni bound, in standard errors that are already widened to make 1.96 of them 95%."""
    batches = [int(one.settings.get("batches", 0)) for one in results if one.method in ("sequential", "lhs")]
    share, freedom = 1 - FALSE_ALARM / 2 / max(tests, 1), min(batches, default=0) - 1
    return float(ndtri(share) if freedom < 1 else stdtrit(freedom, share) / stdtrit(freedom, 0.975) * ndtri(0.975))


def _limit_table(result: Result, check: Result, names: set[str]) -> pd.DataFrame:
    rows = [_limit_row(result, check, limit) for limit in result._limits if limit.output in names]
    table = pd.DataFrame(rows, columns=list(_LIMIT_COLUMNS)).astype(_LIMIT_COLUMNS)
    worst = table[["probability", "check_probability"]].max(axis=1).to_numpy()
    table["beyond_noise"] = table.pop("largest_z") > _critical_z(2 * int(np.sum(worst > 0)), result, check)
    return table.iloc[np.argsort(-worst, kind="stable")].reset_index(drop=True)


def _limit_row(result: Result, check: Result, limit: Limit) -> tuple[Any, ...]:
    curves, level = (result[limit.output], check[limit.output]), np.array([limit.threshold])
    probability, frequency = _pairs(*curves, limit.side, level, _by_visits(result, check))
    probabilities = np.concatenate([probability.value, probability.check, probability.noise])
    frequencies = np.concatenate([frequency.value, frequency.check, frequency.noise])
    durations = np.where(np.isnan(frequencies), np.nan, mean_duration(probabilities, frequencies))[:2]
    words = limit.output, describe(result.network, limit.output), limit.side, limit.level, curves[0].unit
    return (*words, *probabilities, *frequencies * HOURS_PER_YEAR, *durations, np.fmax(probability.z, frequency.z)[0])


def _timed(*curves: Curve) -> bool:
    return all(curve._cuts.frequency is not None for curve in curves)


def _has_noise(curve: Curve) -> bool:
    """Every simulated curve has standard errors, and so has one of `solve` in which sampled states have a part."""
    return curve._cuts.probability_error is not None


def _notes(result: Result, check: Result, name: str, outputs: pd.DataFrame, limits: pd.DataFrame) -> Iterator[str]:
    if result.study_name != check.study_name:
        yield f"The results are of different studies: {result.study_name} and {check.study_name}."
    if result.method not in _SIMULATIONS and check.method not in _SIMULATIONS:
        if outputs["largest_z"].notna().any() or limits["probability_noise"].notna().any():
            yield "Neither result is simulated. The noise is solve's own error, and a row with none is never marked."
        else:
            yield "Neither result is simulated, so there is no sampling noise to judge the differences by."
    if not _timed(result[name], check[name]):
        yield "Frequencies and durations are not compared: that needs a chronology in both results."
    for role, one in (("result", result), ("check", check)):
        if one.partial:
            yield f"The {role} is partial: its run was interrupted."
        if one.unsolved_probability:
            yield f"In the {role}, states with probability {one.unsolved_probability:.3g} have no AC solution."
        if one.omitted_probability:
            yield f"The {role} leaves out outage states with probability {one.omitted_probability:.3g}."


def _summary_text(summary: pd.DataFrame) -> str:
    titles = ["ANSSE P", "F", "D below", "D above"]
    columns = {"kind": summary.index, "outputs": summary["outputs"]}
    columns |= {title: _figures(summary[f"ansse_{name}"], ".1e") for title, name in zip(titles, _FIGURES, strict=True)}
    titles = [f"{TAIL:.1%} tail: error P", "error F", "noise P"]
    columns |= {title: _figures(summary[name], ".0%") for title, name in zip(titles, _TAIL_COLUMNS, strict=True)}
    return _table_text(columns | {"beyond noise": summary["beyond_noise"]})


def _limits_text(limits: pd.DataFrame) -> str:
    reached = limits[(limits["probability"] > 0) | (limits["check_probability"] > 0)]
    if reached.empty:
        return f"Neither result finds a violation of any of the {len(limits)} limits." if len(limits) else ""
    shown = reached[(np.arange(len(reached)) < _LIMITS_SHOWN) | reached["beyond_noise"]].head(2 * _LIMITS_SHOWN)
    signs = shown["side"].map({"below": " < ", "above": " > "})
    columns = {
        "limit": shown["output"] + signs + _figures(shown["limit"], ".6g"),
        "probability": _figures(shown["probability"], ".3g"),
        "check": _figures(shown["check_probability"], ".3g"),
        "noise": _figures(shown["probability_noise"], ".2g"),
        "events a year": _figures(shown["events_per_year"], ".4g"),
        " check": _figures(shown["check_events_per_year"], ".4g"),
        " noise": _figures(shown["events_noise"], ".2g"),
        "stay h": _figures(shown["duration_h"], ".3g"),
        "  check": _figures(shown["check_duration_h"], ".3g"),
        "": shown["beyond_noise"].map({True: "differs", False: ""}),
    }
    verdict = f"Limits violated: {len(reached)}. Differing beyond the sampling noise: {reached['beyond_noise'].sum()}."
    return f"{_table_text(columns)}\n{verdict}"


def _figures(values: pd.Series, style: str) -> pd.Series:
    return values.map(lambda value: "-" if np.isnan(value) else format(value, style))


def _table_text(columns: dict[str, Any]) -> str:
    filled = {title: list(values) for title, values in columns.items() if set(values) != {"-"}}
    return "\n".join(line.rstrip() for line in pd.DataFrame(filled).to_string(index=False).splitlines())
