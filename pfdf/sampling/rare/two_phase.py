"""One batch of importance sampling in two phases: guess every draw, and solve a few.

The estimate is the weighted share of guessed hits, plus the solved draws' errors divided by their chance of being
solved. Every draw has such a chance, so the estimate is unbiased however poor the guesses are: they only set its
variance.
"""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.sampling.rare.arrivals import Arrivals
from pfdf.sampling.rare.columns import Columns
from pfdf.sampling.rare.limit_state import LimitState
from pfdf.sampling.rare.space import Draws
from pfdf.sampling.rare.sums import ENTRIES, EVENT, UNSOLVED, Sums
from pfdf.sampling.rare.surrogate import Guesses, Surrogate
from pfdf.sampling.rare.tilts import Mixture

# The flows go to guesses near the level, to the guessed event and its surroundings, and to all draws alike. The first
# share buys precision, and the others find what the guesses miss altogether.
_NEAR_LEVEL, _NEAR_EVENT, _ANYWHERE = 0.4, 0.3, 0.3
# A wrong guess that lay this many of its likely errors from the level shows that the output is rough.
_SURPRISE = 4.0
# The variance of a rough output allows for this many such errors for each unseen one among the guessed hits.
_FAR_ERRORS = 1 / 3
# Earlier states that are guessed for each hit. More make the frequency more precise, at no flow.
_ARRIVALS = 3


@dataclass(frozen=True, eq=False)
class Solved(Columns):
    """The draws that got a flow: guess, margin, whether it is a hit, and weight over the chance of a flow."""

    draws: Draws
    guesses: Guesses
    margin: Floats
    hit: Bools
    weight: Floats


@dataclass(frozen=True, eq=False)
class Batch:
    """A batch's sums, the part of its sum of squares that more flows would remove, and the draws that teach most.

    ``surprised`` tells whether a guess far from the level was wrong.
    ``heaviest`` are the hits, guessed or solved, that add most to the estimate, and ``terms`` what each adds.
    """

    sums: Sums
    from_errors: float
    surprised: bool
    solved: Solved
    heaviest: Draws
    terms: Floats


@dataclass(frozen=True, eq=False)
class TwoPhaseSampler:
    """Draws batches from one mixture.

    Attributes
    ----------
    blur
        The likely error of each sort of guess.
    heaviest_guess
        A guessed hit with a larger weight than this is taken as a miss until it is solved. It lies far from every
        tilt, where the guess is least sure.
    trusted
        If not, no guessed hit counts until it is solved, and the guesses only steer the flows.
    rough
        Whether the output may jump or bend where no plane shows it. The variance then allows for a hit among the
        draws that are guessed to be far from the event.
    """

    mixture: Mixture
    surrogate: Surrogate
    limit_state: LimitState
    arrivals: Arrivals | None
    blur: Floats
    heaviest_guess: float
    trusted: bool
    rough: bool

    def guess(self, draws: Draws) -> Guesses:
        """Guess the draws' margins."""
        return self.surrogate.guess(self.mixture.space.signals(draws, exact=False))

    def batch(self, size: int, flows: int, rng: np.random.Generator) -> Batch:
        """Draw one batch, and solve about ``flows`` of its draws."""
        draws = self.mixture.draw(size, rng)
        weight, guesses = self.mixture.weights(draws), self.guess(draws)
        guessed = (guesses.margin >= 0) & (weight <= self.heaviest_guess) & self.trusted
        chance, error_square = self._chances(guesses, weight, flows)
        picked = np.flatnonzero(rng.random(size) < chance)
        margins = self.limit_state.margins(self.mixture.space.signals(draws.take(picked)))
        hit, raised = self.limit_state.inside(margins), (weight / chance)[picked]
        terms, error_squares = np.zeros((3, size)), np.array([error_square, 0.0, 0.0])
        terms[EVENT] = weight * guessed
        terms[EVENT, picked] += raised * (1.0 * hit - guessed[picked])
        terms[UNSOLVED, picked] = raised * np.isnan(margins)
        if self.arrivals is not None:
            guessed_rate, solved_rate = self._entry_rates(self.arrivals, draws, guessed, picked[hit], rng)
            terms[ENTRIES] = weight * guessed_rate
            terms[ENTRIES, picked] += raised * (solved_rate - guessed_rate)[picked]
            if hit.any():
                error_squares[ENTRIES] = error_square * np.average(solved_rate[picked] ** 2, weights=raised * hit)
        believed = guessed.copy()
        believed[picked] = hit
        heaviest = np.flatnonzero(believed)[np.argsort(-terms[EVENT, believed], kind="stable")[:8]]
        return Batch(
            Sums.of(terms, int(hit.sum()), error_squares),
            float(np.sum(raised**2 * (1 - chance[picked]), where=hit != guessed[picked]) + error_square),
            bool(np.any((hit != (guesses.margin[picked] >= 0)) & (self._distance(guesses)[picked] > _SURPRISE**2))),
            Solved(draws.take(picked), guesses.take(picked), margins, hit, raised),
            draws.take(heaviest),
            terms[EVENT, heaviest],
        )

    def _distance(self, guesses: Guesses) -> Floats:
        """Return the square of each guess's distance from the level, in units of its likely error."""
        distance = np.abs(guesses.margin) / np.maximum(self.blur[guesses.sort], 1e-12)
        return np.minimum(distance, np.where(guesses.disputed, 1.0, 1e6)) ** 2

    def _chances(self, guesses: Guesses, weight: Floats, flows: int) -> tuple[Floats, float]:
        """Return each draw's chance of a flow, and the square that a typical wrong guess would add to the estimate."""
        inside, distance = guesses.margin >= 0, self._distance(guesses)
        # Far from the event the weights are so large that they would take every flow.
        usual = np.sort(weight[inside & (weight <= self.heaviest_guess)])
        cap = 2 * (usual[np.searchsorted(np.cumsum(usual), 0.95 * usual.sum())] if len(usual) else np.median(weight))
        stake = np.where(inside & (weight <= self.heaviest_guess), weight, np.minimum(weight, cap))
        parts = [
            (_NEAR_LEVEL, stake * np.exp(-distance / 4)),
            (_NEAR_EVENT, stake * np.maximum(inside, 1 / (1 + distance))),
            (_ANYWHERE * (1 + self.rough), np.sqrt(stake)),
        ]
        shares = np.asarray(sum(share * (part + 1e-300) / (part + 1e-300).sum() for share, part in parts))
        # What draws that are certain of a flow cannot use goes to the others.
        chance = np.minimum(flows * shares * flows / np.minimum(flows * shares, 1.0).sum(), 1.0)
        errors, likely = stake * (1 / chance - 1), inside & (weight <= self.heaviest_guess)
        square = np.average(errors, weights=weight * likely) ** 2 if likely.any() else 0.0
        if self.rough and (alike := ~inside & (weight <= cap)).any():
            square += _FAR_ERRORS * np.mean(errors[alike] ** 2)
        return chance, float(square)

    def _entry_rates(
        self, arrivals: Arrivals, draws: Draws, guessed: Bools, hits: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Estimate the rate at which each draw is entered from outside the event, by guesses and by flows.

        A few earlier states are drawn for each. For a solved hit one of them is solved, and corrects their guesses.
        """
        chosen, rates = np.union1d(np.flatnonzero(guessed), hits), np.zeros((2, len(draws)))
        if not len(chosen):
            return rates[0], rates[1]
        before, weight = arrivals.draw(draws.take(np.repeat(chosen, _ARRIVALS)), rng)
        guesses, shape = self.guess(before), (len(chosen), _ARRIVALS)
        weight, outside = weight.reshape(shape) / _ARRIVALS, (guesses.margin < 0).reshape(shape)
        rates[0, chosen] = (weight * outside).sum(axis=1)
        rows = np.searchsorted(chosen, hits)
        odds = (weight * (0.2 + np.exp(-self._distance(guesses) / 4).reshape(shape)))[rows] + 1e-300
        odds /= odds.sum(axis=1, keepdims=True)
        column = (np.cumsum(odds, axis=1)[:, :-1] < rng.random((len(rows), 1))).sum(axis=1)
        margins = self.limit_state.margins(self.mixture.space.signals(before.take(rows * _ARRIVALS + column)))
        error = 1.0 * ~self.limit_state.inside(margins) - outside[rows, column]
        rates[1, hits] = rates[0, hits] + weight[rows, column] * error / odds[np.arange(len(rows)), column]
        return rates[0] * guessed, rates[1]
