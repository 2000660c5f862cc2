import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from mlirl._core.images import ImageFormat, OtherImages, is_image

LAYOUTS = {
    "frames, channels first": lambda rows: rows,
    "frames, channels last": lambda rows: rows.transpose(0, 1, 3, 4, 2),
    "joined first": lambda rows: rows.reshape(len(rows), -1, 16, 20),
    "joined last": lambda rows: rows.reshape(len(rows), -1, 16, 20).transpose(0, 2, 3, 1),
}


@given(st.sampled_from(list(LAYOUTS)), st.integers(1, 4), st.sampled_from([1, 3]), st.booleans())
def test_frames_are_told_from_colours_in_any_layout(layout, frames, channels, newest_first):
    film = np.random.default_rng(0).integers(256, size=(9, channels, 16, 20), dtype=np.uint8)
    stacks = np.stack([film[start : start + frames] for start in range(5)])
    rows = LAYOUTS[layout](stacks[:, ::-1] if newest_first else stacks)
    form = ImageFormat.of([rows])
    assert (form.frames, form.channels, form.size) == (frames, channels, (16, 20))
    assert np.array_equal(form.arranged(rows).values, stacks)


@pytest.mark.parametrize(
    ("high", "given", "taken_as"),
    [
        (255, np.float32([0, 0.9]), (0, 1)),
        (255, np.float64([0, 200]), (0, 255)),
        (1, np.uint8([0, 200]), (0, 255)),
        (1, np.float32([-0.1, 1.1]), (0, 1)),
        (1, np.float32([-0.7, *[0] * 99]), (0, 1)),
        (255, np.float32([-1, 1]), None),
        (255, np.uint16([0, 60_000]), None),
        (1, np.float32([-2.1, 2.6]), None),
        (1, np.float32([0, np.nan]), None),
    ],
)
def test_a_range_is_converted_only_where_it_is_certain(high, given, taken_as):
    form = ImageFormat((16, 16), high=high)
    if taken_as is None:
        with pytest.raises(OtherImages, match="with values from"):
            form.range_of(given)
    else:
        assert form.range_of(given) == taken_as


def test_small_grids_and_matrices_of_numbers_are_no_images():
    assert is_image(spaces.Box(0, 1, (48, 48))) and is_image(spaces.Box(0, 255, (16, 16), np.uint8))
    assert not is_image(spaces.Box(0, 255, (7, 7, 3), np.uint8))
    assert not is_image(spaces.Box(-np.inf, np.inf, (48, 48)))
