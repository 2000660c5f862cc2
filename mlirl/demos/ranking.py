"""What a user knows of the episodes' quality, as comparisons between segments of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlirl._io.archives import read_archive, reading, write_archive
from mlirl._io.files import PathLike

FORMAT_VERSION = 1
RANKING_FILE = "ranking.npz"
AIMS_FILE = "aims.npz"  # the best episodes made better, which the reward was fitted to
MOST_PAIRS = 50_000


@dataclass(frozen=True, eq=False)
class Ranking:
    """Pairs, each with its better side first.

    Attributes:
        sides: (pairs, 2, 3). A side is an episode, its first step and the step after its last, all from 0.
        tied: (pairs,), true where neither side is better.
    """

    sides: np.ndarray
    tied: np.ndarray

    @classmethod
    def of_scores(cls, scores: np.ndarray, lengths: Sequence[int] | np.ndarray) -> "Ranking":
        """Every two episodes whose score is not NaN, or a sample where those are too many."""
        known = np.flatnonzero(~np.isnan(scores))
        if len(known) * (len(known) - 1) <= 2 * MOST_PAIRS:
            pairs = known[np.column_stack(np.triu_indices(len(known), 1))]
        else:
            pairs = np.random.default_rng(0).choice(known, (MOST_PAIRS, 2))
            pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        first, second = scores[pairs].T
        pairs = np.where((first < second)[:, None], pairs[:, ::-1], pairs)
        return cls(np.stack([pairs, 0 * pairs, np.asarray(lengths)[pairs]], -1), first == second)

    def __len__(self) -> int:
        return len(self.tied)

    def within(self, lengths: Sequence[int] | np.ndarray) -> "Ranking":
        """What is left when only the first episodes are kept, at these lengths."""
        kept = (self.sides[..., 0] < len(lengths)).all(1)
        sides = self.sides[kept]
        sides[..., 2] = np.minimum(sides[..., 2], np.asarray(lengths)[sides[..., 0]])
        sides[..., 1] = np.minimum(sides[..., 1], sides[..., 2] - 1)
        return Ranking(sides, self.tied[kept])

    def save(self, path: PathLike) -> None:
        write_archive(path, "ranking", FORMAT_VERSION, {}, {"sides": self.sides, "tied": self.tied})

    @classmethod
    def load(cls, path: PathLike) -> "Ranking":
        arrays = read_archive(path, "ranking", FORMAT_VERSION)[1]
        with reading(path):
            return cls(arrays["sides"], arrays["tied"])
