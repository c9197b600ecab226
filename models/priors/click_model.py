"""A small click model, fitted to convergence. The critic starts as this model.

P(gain) = σ(match + intercept + slopes · covariates + item's bias) × attention[position] × exp(−ageing · age)

The terms are fitted together because each would otherwise take credit for the others: the old recommender
puts good matches and good items first. SGD takes many epochs to untangle them, and overfits meanwhile.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import expit, logit

from ..data.batches import POSITION_EDGES
from ..layers.encoder import PRIOR_SQUARED_LENGTH
from ..layers.followers import BENDS
from ..layers.windows import WINDOWS
from .memory import Tally

MAX_IMPRESSIONS, MAX_PAST_ROWS = 500_000, 100_000
MAX_ITERATIONS, TOLERANCE = 25, 0.005
# Until the items say otherwise, on the evidence of this many.
PRIOR_SPREAD, PRIOR_ITEMS = 0.6, 5
MAX_CHANCE, LASTING_GAIN = 0.999, 1.46
NO_BAND = -1
# The later windows are much like the first, so thin logs would give them large gains that cancel.
WINDOW_PRECISION = 5.0
BANDS = len(POSITION_EDGES) + 1
# Where each of the weights begins: those of the windows, of the followers and of the bands are several.
LOG_SCALE, GAINS, INTERCEPT, USER, EXPOSURE, PAST, REPEAT, FOLLOWERS, AGEING, FIRST_BAND = np.cumsum(
    [0, 1, WINDOWS, 1, 2, 1, 1, 1, BENDS, 1]
)


class Inputs(NamedTuple):
    """Each has one row for each impression."""

    items: np.ndarray
    gains: np.ndarray
    dots: np.ndarray
    """[impressions, windows] The item's spectral vector, times the sum of those of earlier reactions."""
    squares: np.ndarray
    """The squared length of that sum."""
    covariates: np.ndarray  # [impressions, any] for the weights from INTERCEPT up to AGEING
    ages: np.ndarray
    bands: np.ndarray
    """Of the positions. NO_BAND has full attention."""
    counts: np.ndarray
    """How many impressions the row stands for."""
    offsets: np.ndarray  # [impressions, 2] known terms of the logit, and of the log of being seen

    def at(self, rows: np.ndarray | slice) -> "Inputs":
        return Inputs(*(values[rows] for values in self))

    def joined(self, other: "Inputs | None") -> "Inputs":
        return self if other is None else Inputs(*map(np.concatenate, zip(self, other, strict=True)))

    @classmethod
    def of_past(cls, past: Tally, biases: np.ndarray, exposure: np.ndarray) -> "Inputs":
        """Two rows an item, for its gains and the rest. `biases` are those that `past` was tallied with."""
        (items,) = np.nonzero(past.seen)
        shown, _, gains, seen, expected, _ = (values[items] for values in past)
        logits = logit((expected / seen).clip(1e-6, MAX_CHANCE)) - biases[items]
        offsets = np.column_stack([logits, np.log(np.minimum(seen / shown, 1))])
        gains, items = np.minimum(gains, shown), np.tile(items, 2)
        zeros, covariates = np.zeros(len(items), np.float32), np.zeros((len(items), AGEING - INTERCEPT), "f4")
        # The past has a level of its own, so that a change of the whole site reflects on no item.
        covariates[:, EXPOSURE - INTERCEPT], covariates[:, PAST - INTERCEPT] = exposure[items], 1
        return cls(
            items,
            np.repeat([True, False], len(shown)),
            np.zeros((len(items), WINDOWS), np.float32),
            np.zeros((len(items), WINDOWS), np.float32),
            covariates,
            zeros,
            np.full(len(items), NO_BAND),
            np.append(gains, shown - gains).astype(np.float32),
            np.tile(offsets, (2, 1)).astype(np.float32),
        )


@dataclass(frozen=True)
class ClickModel:
    weights: np.ndarray
    spread: float
    """Of the items' biases."""

    @classmethod
    def remembered(cls, weights: np.ndarray) -> "ClickModel":
        if len(weights) < FIRST_BAND + BANDS:  # Format 4 had one window, and no repeats or followers.
            weights = np.insert(weights, [1] * 3 + [6] * (1 + BENDS), [LASTING_GAIN] + [0] * (3 + BENDS))
        return cls(weights, PRIOR_SPREAD)

    @classmethod
    def fit(cls, inputs: Inputs, past: Inputs | None = None) -> "ClickModel":
        """By Fisher scoring, with the biases integrated out, and their spread by empirical Bayes."""
        inputs = inputs.at(slice(MAX_IMPRESSIONS))
        (start, low, high), bands = _start_and_bounds(inputs), np.unique(inputs.bands)
        if past is not None:
            # Those that are no longer shown tell of the spread too, and a sample of them will do.
            is_sampled = past.items % (len(past.items) // MAX_PAST_ROWS + 1) == 0
            inputs = inputs.joined(past.at(is_sampled | np.isin(past.items, inputs.items)))
        items, count = np.unique(inputs.items, return_inverse=True)[1], len(inputs.items)
        by_item = scipy.sparse.csc_matrix((np.ones(count, np.float32), items, np.arange(count + 1)))
        used = np.append(np.arange(FIRST_BAND), FIRST_BAND + bands)
        of_seen = np.column_stack([-inputs.ages, inputs.bands[:, None] == bands]).astype(np.float32)
        # A normal prior keeps the weights finite where the logs are all gains, or a few rows.
        prior = np.where((used > GAINS) & (used < INTERCEPT), WINDOW_PRECISION, 1.0)
        model, biases = cls(start, PRIOR_SPREAD), np.zeros(by_item.shape[0])
        for _ in range(MAX_ITERATIONS):
            liked = expit(model.logits(inputs) + biases[items].astype(np.float32))
            chances = np.minimum(liked * model.seen(inputs), MAX_CHANCE)
            # The slopes of the log of each chance, by the weights and last by the item's bias.
            of_liked = np.column_stack([model.match(inputs)[1], inputs.covariates])
            slopes = np.column_stack([of_liked * (1 - liked)[:, None], of_seen, 1 - liked])
            weighted = slopes * (inputs.counts * chances / (1 - chances))[:, None]
            surplus = inputs.counts * (inputs.gains - chances) / (1 - chances)
            shared, variance = by_item @ (weighted * slopes[:, -1:]), model.spread**2
            cross, precision = shared[:, :-1], shared[:, -1] + 1 / variance
            by_bias = by_item @ (surplus * slopes[:, -1]) - biases / variance
            gradient = (
                surplus @ slopes[:, :-1] - prior * (model.weights - start)[used] - by_bias / precision @ cross
            )
            curvature = (weighted.T @ slopes)[:-1, :-1] - cross.T / precision @ cross + np.diag(prior)
            step = _bounded_step(
                gradient, curvature, (low - model.weights)[used], (high - model.weights)[used]
            )
            biases += ((by_bias - cross @ step) / precision).clip(-1, 1)
            weights = model.weights.copy()
            weights[used] += step
            learned = (shared[:, -1] / precision).sum()
            spread = np.sqrt((biases @ biases + PRIOR_ITEMS * PRIOR_SPREAD**2) / (learned + PRIOR_ITEMS))
            change, model = max(np.abs(step).max(), abs(spread - model.spread)), cls(weights, float(spread))
            if change < TOLERANCE:
                break
        return model

    def logits(self, inputs: Inputs) -> np.ndarray:
        """Without the items' biases."""
        return (
            self.match(inputs)[0] + inputs.covariates @ self.weights[INTERCEPT:AGEING] + inputs.offsets[:, 0]
        )

    def seen(self, inputs: Inputs) -> np.ndarray:
        log_attention = np.append(self.log_attention, np.float32(0))[inputs.bands]
        return np.exp(log_attention - self.weights[AGEING] * inputs.ages + inputs.offsets[:, 1])

    def chances(self, inputs: Inputs, biases: np.ndarray) -> np.ndarray:
        return self.seen(inputs) * expit(self.logits(inputs) + biases[inputs.items])

    def sums(self, inputs: Inputs, biases: np.ndarray) -> list[np.ndarray]:
        """The gains, seen and expected of a Tally. `biases` are beside the term of exposure."""
        terms = inputs.gains, self.seen(inputs), self.chances(inputs, biases)
        return [np.bincount(inputs.items, inputs.counts * term, len(biases)) for term in terms]

    @property
    def scale(self) -> float:
        """Of the spectral vectors."""
        return float(np.exp(self.weights[LOG_SCALE]))

    @property
    def relative_spread(self) -> float:
        return self.spread / PRIOR_SPREAD

    @property
    def log_attention(self) -> np.ndarray:
        return self.weights[FIRST_BAND:]

    def match(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """As the encoder's windows give it, and its slopes by the weights before INTERCEPT."""
        gains, lengths = self.weights[GAINS:INTERCEPT], self.scale**2 * inputs.squares + PRIOR_SQUARED_LENGTH
        each = self.scale**2 * inputs.dots / np.sqrt(lengths)
        return each @ gains, np.column_stack([each * (1 + PRIOR_SQUARED_LENGTH / lengths) @ gains, each])


def _start_and_bounds(inputs: Inputs) -> np.ndarray:
    """[3, weights] The band that gains most surely has full attention, and no other has more."""
    start, low, high = limits = np.zeros((3, FIRST_BAND + BANDS), np.float32)
    low[:], high[:FIRST_BAND] = -np.inf, np.inf
    low[LOG_SCALE], high[LOG_SCALE] = -3.0, 1.5
    # The first window's gain is fixed, since the scale can stand in for it.
    start[GAINS] = low[GAINS] = high[GAINS] = LASTING_GAIN
    shown, gained = (np.bincount(inputs.bands, weights, BANDS) for weights in (None, inputs.gains))
    rates = (gained + 1) / (shown + (shown.sum() + 2) / (gained.sum() + 1))
    best = np.argmax(np.where(shown > 0, rates * (1 - (gained + 1) ** -0.5), -1))
    start[INTERCEPT], start[FIRST_BAND:] = logit(rates[best]), np.minimum(np.log(rates / rates[best]), 0)
    # Being passed over may say nothing of an item, but it is no reason to serve it. Nor is growing old.
    low[[EXPOSURE, *range(FOLLOWERS, FIRST_BAND), FIRST_BAND + best]] = 0
    return limits


def _bounded_step(
    gradient: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Newton's, of 1 at most. A weight that is at a bound, and would pass it, stays out of the step."""
    step, free = np.zeros(len(gradient)), np.ones(len(gradient), bool)
    while True:
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
        stuck = ((step < 0) & (low >= 0)) | ((step > 0) & (high <= 0))
        if not stuck.any():
            return (step / max(np.abs(step).max(), 1)).clip(low, high)
        step[stuck], free = 0, free & ~stuck
