"""Sets a model beside the policy that made the logs, and beside the model in service, on the same rows."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models.checkpoint import Checkpoint
from ...models.data.batches import position_bands
from ..holdout import Holdout
from ..intervals import Estimate
from ..replay import SlatePolicy, replay
from .behaviour import LearnedBehaviour, best_known_behaviour
from .estimate import Estimator
from .features import Features
from .scoring import Scorer


class Contender(NamedTuple):
    checkpoint: Checkpoint
    policy: SlatePolicy

    def scorer(self, holdout: Holdout) -> Scorer:
        return Scorer(self.checkpoint, replay(self.policy, holdout), holdout)


class Assessment:
    """Each list has the candidate first, and then the model in service if there is one."""

    def __init__(
        self, holdout: Holdout, checkpoint: Checkpoint, candidate: Scorer, incumbent: Scorer | None
    ) -> None:
        self.holdout, self.checkpoint = holdout, checkpoint
        self.scorers = [each for each in (candidate, incumbent) if each]
        learned = LearnedBehaviour(checkpoint, holdout)
        estimated = learned.read()
        self.beta, self.calibration = estimated.of_logged, learned.calibration(estimated)
        self.behaviour = best_known_behaviour(holdout, self.beta)
        self.features = Features(holdout, checkpoint, self.scorers, estimated.log_at)
        self.estimator = Estimator(self.features.logged)
        self.slots = [self.features.slots(scorer, self.behaviour) for scorer in self.scorers]
        self.values = list(map(self.estimator.value, self.slots))
        self.logged = self.estimator.folds.mean(holdout.rewards, self.features.in_slots)

    @classmethod
    def of(cls, holdout: Holdout, candidate: Contender, incumbent: Scorer | None = None) -> "Assessment":
        return cls(holdout, candidate.checkpoint, candidate.scorer(holdout), incumbent)

    @cached_property
    def looking_ahead(self) -> "Assessment | None":
        """Of each gain with its consequence, as the candidate was trained. None if no item differs."""
        later, rows = self.checkpoint.consequences, self.scorers[0].rows(self.holdout.items)
        if later is None or not np.ptp(later):
            return None
        ahead, rewards = copy.copy(self), self.holdout.rewards
        rewards = (
            rewards + (rewards > self.checkpoint.card.skips_below) * np.append(later, np.median(later))[rows]
        )
        ahead.holdout = replace(self.holdout, rewards=rewards)
        ahead.estimator = Estimator(replace(self.features.logged, rewards=rewards))
        ahead.values = list(map(ahead.estimator.value, self.slots))
        ahead.logged = ahead.estimator.folds.mean(rewards, self.features.in_slots)
        return ahead

    @property
    def long_term(self) -> Estimate | None:
        """Held-out users do not check the consequences, so the interval allows for there being none."""
        if not self.looking_ahead:
            return None
        now, ahead = (each.values[0].estimate for each in (self, self.looking_ahead))
        return Estimate(value=ahead.value, low=min(now.low, ahead.low), high=max(now.high, ahead.high))

    def concordance(self, scorer: Scorer, favours_newest: bool = False) -> np.ndarray:
        """Replicates of the chance that a rewarded item outscores an ignored one. For clicks, the AUC."""
        holdout, folds = self.holdout, self.estimator.folds
        margins = scorer.margins(holdout.states, holdout.items)
        is_known = ~np.isnan(margins)
        if not is_known.any():
            return np.full(folds.count + 1, 0.5)
        # Against what else was shown in that state, so that neither the user nor the date counts.
        margins = np.where(is_known, margins - np.nanmean(margins), 0)
        of_states = np.bincount(holdout.states, margins) / (np.bincount(holdout.states, is_known) + 0.5)
        # And within a position, or agreeing with the order of the page would pass for knowledge.
        rows = pd.DataFrame({"margin": margins - of_states[holdout.states], "reward": holdout.rewards})
        by_position = rows[is_known].groupby(position_bands(holdout.column("positions"))[is_known])
        ranks, surplus = np.zeros((2, len(rows)))
        ranks[is_known] = by_position.margin.rank(pct=True)
        surplus[is_known] = holdout.rewards[is_known] - by_position.reward.transform("mean")
        surplus *= pd.Series(holdout.times).rank(pct=True).to_numpy() ** favours_newest
        above, below = (folds.mean(ranks, sizes.clip(min=0)) for sizes in (surplus, -surplus))
        return 0.5 + (above - below) * (above * below > 0)
