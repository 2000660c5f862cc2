"""Choose detectors from frames alone. An object is compact, is usually there, and moves smoothly.

Some hundreds of simple detectors are tried on short clips. The one with the cleanest track is kept, then the
cleanest of those whose track says something new, and so on.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from mlirl.images.camera import (
    AREA,
    NEAR,
    SPREAD,
    TINY,
    WIDE,
    Detector,
    blur,
    colours,
    focus,
    heat_of,
    moments,
    response,
    uncovered,
)

CLIP = 4  # frames, whose third difference is nearly all noise
MOST_OBJECTS, MOST_COLOURS = 8, 10
SAME_COLOUR = 0.12
FAINTEST = 0.04  # of the range of a channel
COLOUR_RADII = (0.15, 0.4)
CUTS = (0.1, 0.4, 0.7)  # shares of a response's peak below which it is ignored
LEAST_RESIDUAL = 0.08  # pixels
LEAST_OWN_SHARE = 0.6  # of an object's heat, on pixels that no other has claimed
LEAST_FILL, LEAST_PRESENCE, LARGEST_SHARE = 0.08, 0.3, 0.1
LEAST_CONTRAST = 3.5  # over the background's own changes; the peaks of a moving texture reach about 3
COMPLEXITY_COST = 0.2  # of two detectors that do about equally well, the plainer fails in fewer ways
MOST_STILL = 3  # what stands still has no noise, so scenery could take every place

Kind = tuple[np.ndarray, bool]


class _Trial(NamedTuple):
    detector: Detector
    track: np.ndarray  # (clips, CLIP, 2)
    seen: np.ndarray  # (clips,)
    cost: float  # for being noisy, scattered, changeable or absent
    is_still: bool


class Search:
    """`clips` is (clips, CLIP, channels, height, width), from 0 to 1."""

    def __init__(self, clips: Tensor) -> None:
        frames = clips.flatten(0, 1)
        self._pixels, self._kinds = colours(frames), list(_kinds(frames))
        self._change = (frames - frames[::CLIP].median(0).values).abs().amax(1)
        # Where no object has been found: with the rim that detectors leave out, and with a narrow one.
        self._free = self._unclaimed = torch.ones_like(self._change)
        self._found: list[_Trial] = []
        self._heats: list[Tensor] = []
        plain = list(self._trials(apart=False))
        while len(self._found) < MOST_OBJECTS:
            if self._take_best(plain):
                continue
            if not self._found or (self._change * self._free).amax((1, 2)).quantile(0.7) < FAINTEST:
                break
            if not self._take_best(list(self._trials(apart=True))):
                break

    @property
    def detectors(self) -> list[Detector]:
        return [trial.detector for trial in self._found]

    @property
    def distinct(self) -> list[bool]:
        """Whether each object is an island of change. If not, it may be a bit of scenery."""
        result = []
        for trial, heat in zip(self._found, self._heats, strict=True):
            strength = (heat * self._change).sum() / heat.sum()
            around = (1 - uncovered(heat, trial.detector.peak, 2 * WIDE)) * self._free
            clutter = ((around * self._change.square()).sum() / (around.sum() + TINY)).sqrt()
            # Otherwise most of it belongs to the usual frame.
            is_whole = strength > 0.4 * (self._change * (heat > 0)).amax((1, 2)).quantile(0.8)
            result.append(bool(is_whole and strength > LEAST_CONTRAST * clutter))
        return result

    @property
    def moving(self) -> list[bool]:
        return [not trial.is_still for trial in self._found]

    @property
    def share_unexplained(self) -> float:
        """Of all that changes in the frames, how much lies away from the objects."""
        return float((self._change * self._free).square().sum() / (self._change.square().sum() + TINY))

    def _take_best(self, trials: list[_Trial]) -> bool:
        """Drops the trials that turn out to show nothing new."""
        trials.sort(key=lambda trial: -trial.cost)
        while trials:
            trial = trials.pop()
            crowded = trial.is_still and sum(other.is_still for other in self._found) >= MOST_STILL
            if crowded or not _is_novel(trial, self._found):
                continue
            heat = heat_of(trial.detector, self._pixels, self._free)
            sums = heat.sum((1, 2))
            if ((heat * self._unclaimed).sum((1, 2)) / sums)[sums > TINY].quantile(0.6) < LEAST_OWN_SHARE:
                continue
            self._found.append(trial)
            self._heats.append(heat)
            self._free = self._free * uncovered(heat, trial.detector.peak)
            self._unclaimed = self._unclaimed * uncovered(heat, trial.detector.peak, NEAR / 2)
            return True
        return False

    def _trials(self, apart: bool) -> Iterator[_Trial]:
        for weights, local in self._kinds:
            responses, is_colour = response(self._pixels, weights, local), bool(weights[-2])
            for floor in _floors(responses, is_colour):
                above = (responses - floor).relu_()
                peak = float((above * self._free if apart else above).amax((1, 2)).quantile(0.75))
                clutter = float(above[:: 4 * CLIP].flatten(1).quantile(0.88, dim=1).mean())
                if peak < max(0.5 if is_colour else FAINTEST, LEAST_CONTRAST * clutter):
                    continue
                for cut in CUTS:
                    heat = whole = (above - cut * peak).relu_()
                    if apart and (heat := whole * self._free).sum() > 0.9 * whole.sum():
                        continue  # It has been tried without regard to the others.
                    detector = Detector(
                        weights, (floor + cut * peak).numpy(), local, apart, False, (1 - cut) * peak
                    )
                    trial, fill = _try(detector, heat, self._change)
                    yield from filter(None, [trial])
                    if fill < 0.5 and (strongest := focus(heat)).sum() > 0.35 * heat.sum():
                        trial = _try(detector._replace(focused=True), strongest, self._change)[0]
                        yield from filter(None, [trial])


def _kinds(frames: Tensor) -> Iterator[Kind]:
    """Weights, and whether they are taken locally: a direction among colours, or nearness to one colour."""
    channels = frames.shape[1]
    everything = frames[::CLIP].transpose(0, 1).flatten(1)
    spread = everything.cov().reshape(channels, channels) + 0.01 * torch.eye(channels)
    directions = [sign * axis for axis in torch.eye(channels) for sign in (1, -1)]
    firsts = frames[::CLIP]
    # Scenery that is drawn anew for each episode differs from the usual frame, but not from the next.
    for colour in _striking_colours(firsts, [frames[CLIP - 1 :: CLIP], firsts.median(0).values]):
        for radius in COLOUR_RADII:
            parts = 2 * colour, -torch.ones(1), radius**2 - colour.square().sum(0, keepdim=True)
            yield (torch.cat(parts) / radius**2).numpy(), False
        offset = colour - everything.median(1).values
        # The second is its hue alone, which grey things and shadows do not have.
        for away in (torch.linalg.solve(spread, offset), offset - offset.mean()):
            if away.norm() > FAINTEST and max(away @ other for other in directions) < 0.97 * away.norm():
                directions.append(away / away.norm())
    for direction, local in itertools.product(directions, (False, True)):
        yield torch.cat([direction, torch.zeros(2)]).numpy(), local


def _striking_colours(frames: Tensor, others: list[Tensor]) -> list[Tensor]:
    """The commonest colours of the spots that differ most from the others and from their surroundings."""
    pixels, spotted, strengths = frames.flatten(2).transpose(1, 2), [], []
    for change in (frames - other for other in others):
        contrast = blur(change, NEAR / 2) - blur(change, WIDE)
        strength = torch.minimum(contrast.square().sum(1), change.square().sum(1)).sqrt()
        top, places = (strength * (strength == max_pool2d(strength, 3, 1, 1))).flatten(1).topk(6)
        spotted.append(pixels[torch.arange(len(frames))[:, None], places][top > FAINTEST])
        strengths.append(top[top > FAINTEST])
    spots, votes, chosen = torch.cat(spotted), torch.cat(strengths), list[Tensor]()
    alike = torch.cdist(spots, spots) < SAME_COLOUR
    while votes.any() and len(chosen) < MOST_COLOURS:
        group = alike[(alike.float() @ votes).argmax()] & (votes > 0)
        chosen.append(spots[group].median(0).values)
        votes = votes * ~group
    return chosen


def _floors(responses: Tensor, is_colour: bool) -> list[Tensor]:
    """Each pixel's usual response, and an even floor for an object that seldom leaves its place."""
    usual = responses[::CLIP].median(0).values
    usual = usual.relu() if is_colour else usual
    even = usual.median().expand_as(usual)
    return [usual, even] if (usual - even).abs().max() > FAINTEST else [even]


def _try(detector: Detector, heat: Tensor, change: Tensor) -> tuple[_Trial | None, float]:
    """Also how well the heat fills its own outline: 1 for a disc, less for a rod, near 0 for two spots."""
    measures = moments(heat).unflatten(0, (-1, CLIP)).numpy()
    sums = measures[..., AREA]
    usual = float(np.quantile(sums, 0.75))
    seen = (sums > 0.2 * usual + TINY).all(1)
    # Local contrast also responds beside an object, where nothing has changed.
    if seen.mean() < LEAST_PRESENCE or heat.flatten() @ change.flatten() < FAINTEST * sums.sum():
        return None, 1.0
    squares = torch.linalg.vector_norm(heat, dim=(1, 2)).square().reshape(sums.shape).numpy()
    covered = sums[seen] ** 2 / squares[seen]
    fill = float(np.minimum(covered / (2 * np.pi * (measures[seen][..., SPREAD] + 1 / 6)), 1).mean())
    if fill < LEAST_FILL or np.median(covered) > LARGEST_SHARE * heat[0].numel():
        return None, fill
    track = measures[..., :AREA].astype(float)
    reach = np.linalg.norm(track[seen] - track[seen].mean((0, 1)), axis=-1).mean() + TINY
    noise, moves = _noise(track[seen]) / reach, np.abs(track[seen, -1] - track[seen, 0]).max(1)
    cost = float(np.log([np.quantile(noise, 0.75) + 0.005, noise.mean() + 0.005]).mean())
    cost += 2 * float(np.abs(sums / usual - 1).mean()) - math.log(fill * seen.mean())
    cost += COMPLEXITY_COST * (detector.local + detector.apart + detector.focused)
    is_still = bool(np.quantile(moves, 0.6) < 0.03)
    return _Trial(detector._replace(area=usual), track, seen, cost, is_still), fill


def _is_novel(trial: _Trial, found: list[_Trial]) -> bool:
    """Whether the track has more to it than noise and the tracks that are known."""
    own = trial.track[trial.seen]
    known = np.concatenate([np.ones_like(own[..., :1]), *(other.track[trial.seen] for other in found)], -1)
    residuals = _unexplained(own.reshape(-1, 2), known.reshape(-1, known.shape[-1])).reshape(own.shape)
    size = np.quantile(np.linalg.norm(residuals, axis=-1), 0.7)
    return bool(size > LEAST_RESIDUAL + 2 * np.quantile(_noise(residuals), 0.7))


def _noise(tracks: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(tracks, CLIP - 1, axis=1)[:, 0], axis=-1) / math.sqrt(20)


def _unexplained(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """By least absolute errors, since one object hides another now and then."""
    weights = np.ones((len(values), 1))
    for _ in range(4):
        errors = values - known @ np.linalg.lstsq(known * weights, values * weights, rcond=None)[0]
        weights = (np.linalg.norm(errors, axis=1, keepdims=True) + 0.1) ** -0.5
    return errors
