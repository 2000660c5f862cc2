"""Say when learning fails, from signs that need no true reward."""

import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING

import gymnasium as gym
import numpy as np

from mlirl._core.spaces import Spaces, mean_and_scale, time_limit
from mlirl.demos import Demonstrations
from mlirl.runs.curves import Row
from mlirl.settings import Experiment
from mlirl.training.plausibility import RESET_SEED, other_dynamics, outside_bounds, unlikely_starts

if TYPE_CHECKING:
    from mlirl.sac.learner import SacLearner

log = logging.getLogger(__name__)

LASTING_ROWS = 10  # a sign must hold this long, since each row shows one batch
FLAT_SPREAD = 1e-3
EARLY_STEPS = 1000
RECENT_STEPS = 5000
FIRST_DYNAMICS_CHECK = 1000  # later ones follow at each doubling of the replay
QUANTILES = np.linspace(0.025, 0.975, 20)
# Runs that reach the expert's return end this near, in deviations or as a share of where they began.
CLOSE_DISTANCE, CLOSE_SHARE = 0.3, 0.6
STEPS_AN_INPUT = 10
SHORTEST_SHARE = 0.1  # of the time limit, for episodes that were cut off
FEWEST_GOALS = 5

_OTHER_SOURCE = (
    "The demonstrations may not come from this environment: {}. Check env.id, env.kwargs, and the order and "
    "units of the columns. If the environments are meant to differ, use reward=state_only "
    "env.transfer=true."
)


class Health:
    """Gives each kind of warning once. `learner` is the agent's, if it acts in a simulator."""

    def __init__(
        self, experiment: Experiment, demos: Demonstrations | None, learner: "SacLearner | None"
    ) -> None:
        self.said: dict[str, str] = {}
        self.failures: list[str] = []  # of the diagnostics themselves
        self.experiment, self._demos = experiment, demos
        self._expert = learner.demos if learner else None
        self._replay = learner.replay if learner else None
        if self._expert is not None:
            observations = self._expert[self._expert.draw(np.random.default_rng(0), 20_000)].observations
            self._profile = _profile(observations)
            self._scale = mean_and_scale(observations)[1]

    def check_demonstrations(self, env: gym.Env) -> None:
        for kind, check in (("bounds", outside_bounds), ("starts", unlikely_starts)):
            if self._demos is not None and (finding := check(self._demos, env)):
                self._say(kind, _OTHER_SOURCE.format(finding))
        if self._demos is not None and (lack := too_little(self._demos, env)):
            self._say("too little", lack)

    def figures(self) -> Row:
        """The recent agent's Wasserstein distance from the expert, in deviations, averaged over columns.

        The reward's own gap stays open in good runs too, as it is trained against the agent's whole past.
        """
        if self._expert is None or not self._replay:
            return {}
        places = self._replay.latest(min(RECENT_STEPS, max(EARLY_STEPS, self.experiment.steps // 5)))
        apart = np.abs(_profile(self._replay[places].observations) - self._profile) / self._scale
        return {"imitation/distance": float(apart.mean())}

    def review(self, rows: list[Row]) -> None:
        """Look at the curves after each new row."""
        for kind, message in symptoms(rows, self.experiment):
            self._say(kind, message)
        before, now = rows[-2]["steps"] if len(rows) > 1 else 0, rows[-1]["steps"]
        earlier, later = (int(steps // FIRST_DYNAMICS_CHECK).bit_length() for steps in (before, now))
        if "dynamics" in self.said or not (later > earlier or now >= self.experiment.steps):
            return
        if self._demos and self._expert and self._replay:
            finding = other_dynamics(self._expert, self._replay, self._demos.has_actions)
            if finding:
                self._say("dynamics", _OTHER_SOURCE.format(finding))

    def check_updated(self, updates: int) -> None:
        if not updates:
            self._say(
                "untrained",
                f"The policy was never updated in {self.experiment.steps} steps. Raise steps, or lower "
                f"recipe.policy.random_steps from {self.experiment.recipe.policy.random_steps}.",
            )

    def _say(self, kind: str, message: str) -> None:
        if kind not in self.said:
            self.said[kind] = message
            log.warning("%s", message)


def too_little(demos: Demonstrations, env: gym.Env) -> str | None:
    """What the demonstrations lack for learning a reward and what to do about it, or None."""
    spaces, longest = Spaces.of(env), max(map(len, demos.episodes))
    if demos.steps < STEPS_AN_INPUT * spaces.observation_size:
        return (
            f"The demonstrations are too few: {demos.steps} steps, for observations of "
            f"{spaces.observation_size} numbers. The reward may fit their accidents. Record more."
        )
    limit = time_limit(env) or 0
    if longest < SHORTEST_SHARE * limit and not any(episode.terminated for episode in demos.episodes):
        return (
            f"The demonstrations are too short: the longest is cut off after {longest} of an episode's "
            f"{limit} steps, so the reward may not learn where they lead. Record whole episodes."
        )
    if len(demos) < FEWEST_GOALS:
        fixed = np.all([np.ptp(episode.observations, axis=0) == 0 for episode in demos.episodes], 0)
        starts = [spaces.flatten(env.reset(seed=RESET_SEED + index)[0]) for index in range(10)]
        if len(columns := np.flatnonzero(fixed & (np.ptp(starts, axis=0) > 0))):
            return (
                f"The demonstrations are too few: observation {columns[0]} is drawn anew for each episode, "
                f"as a goal is, and they show at most {len(demos)} of its values. Record twenty or more."
            )
    return None


def _profile(observations: np.ndarray) -> np.ndarray:
    return np.sort(observations, 0)[(QUANTILES * len(observations)).astype(int)]


def symptoms(rows: list[Row], experiment: Experiment) -> Iterator[tuple[str, str]]:
    """The kind and the message of each failure that the curves show at their last row."""
    at, is_late = f"At step {rows[-1]['steps']:.0f}", 4 * rows[-1]["steps"] > experiment.steps
    if _critic_diverges(rows, experiment.gamma):
        yield (
            "critic",
            f"{at} the critic is diverging: its value is {rows[-1]['sac/value']:.3g} and its loss "
            f"{rows[-1]['sac/critic_loss']:.3g}, more than the rewards explain. Try a lower "
            "recipe.policy.learning_rate, or a lower gamma.",
        )
    saturated, spread = (_column(rows, f"reward/{name}")[-LASTING_ROWS:] for name in ("saturated", "spread"))
    if len(saturated) == LASTING_ROWS and saturated.min() > 0.5:
        yield (
            "saturated",
            f"{at} the reward is saturated: {saturated[-1]:.0%} of its values lie at the clamp, where it "
            "cannot learn. Try a higher recipe.reward.saturation or a lower recipe.reward.learning_rate.",
        )
    elif is_late and len(spread) == LASTING_ROWS and spread.max() < FLAT_SPREAD:
        yield (
            "constant",
            f"{at} the reward is nearly constant (deviation {spread[-1]:.1g}), so it teaches nothing. Try a "
            "lower recipe.reward.gradient_penalty or recipe.reward.weight_decay.",
        )
    if rows[-1]["steps"] >= experiment.steps and (distances := _open_gap(rows)):
        yield (
            "gap",
            f"The gap to the demonstrations has not closed: the agent's observations lie {distances[1]:.2f} "
            f"deviations from theirs, and lay {distances[0]:.2f} from them at first. Raise steps from "
            f"{experiment.steps}; if that does not help, try a lower recipe.reward.learning_rate.",
        )


def _column(rows: list[Row], tag: str) -> np.ndarray:
    return np.array([row[tag] for row in rows if tag in row])


def _critic_diverges(rows: list[Row], gamma: float) -> bool:
    last = rows[-1]
    if "sac/value" not in last or "sac/critic_loss" not in last:
        return False
    # Where the reward's size is not known: values that follow rewards grow about linearly, not like this.
    sizes = np.abs(_column(rows, "sac/value"))
    if len(sizes) >= LASTING_ROWS and sizes[-1] > 1000 * max(10, sizes[: len(sizes) // 2].max()):
        return True
    if "reward/largest" not in last:
        return False
    largest = max(
        _column(rows, "reward/largest").max(), np.abs(_column(rows, "reward/absorbing")).max(initial=0)
    )
    bonus = max(abs(row.get("sac/temperature", 0) * row.get("sac/entropy", 0)) for row in rows)
    # No policy is worth more than the best step for ever. The 1 covers the critic's first guesses.
    ceiling = 2 * (largest + bonus + 1) / (1 - gamma)
    # Some rules give the policy less than the reward, so only a value above the ceiling is proof.
    return bool(last["sac/value"] > ceiling or last["sac/critic_loss"] > 100 * ceiling**2)


def _open_gap(rows: list[Row]) -> tuple[float, float] | None:
    """The early and the final distance, if neither it nor the reward's gap has come down."""
    rows = [row for row in rows if "imitation/distance" in row]
    if not rows:
        return None
    early = [row for row in rows if row["steps"] <= min(EARLY_STEPS, rows[-1]["steps"] / 5)] or rows[:1]
    first, final = early[-1]["imitation/distance"], rows[-1]["imitation/distance"]
    gaps = _column(rows, "reward/gap")
    # Columns that do not matter, such as where a cart balances, keep the distance up in a good run.
    before, lately = gaps[:-LASTING_ROWS], gaps[-LASTING_ROWS:]
    gap_closed = len(before) > 0 and before.max() > 3 * abs(np.median(lately))
    return None if gap_closed or final < max(CLOSE_DISTANCE, CLOSE_SHARE * first) else (first, final)
