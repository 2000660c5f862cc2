from dataclasses import replace

import hydra
import pytest
from omegaconf import OmegaConf

from mlirl import Recipe
from mlirl.cli import launch


def recipe_of(command, overrides):
    launch.register()
    with hydra.initialize_config_module("mlirl.configs", version_base="1.3"):
        return OmegaConf.to_object(hydra.compose(command, overrides.split()).recipe)


@pytest.mark.parametrize(
    ("command", "overrides", "expected"),
    [
        ("train", "env=hopper", Recipe()),
        ("train", "env=ant", Recipe.steady()),
        ("train", "env=humanoid", Recipe.steady()),
        ("train", "env=custom_ant", Recipe.transfer()),
        ("train", "env=walker2d recipe=fast", Recipe()),
        ("train", "env=walker2d recipe=paper", Recipe.paper()),
        ("train", "env=walker2d algo=expert", Recipe.unaided()),
        ("evaluate", "env=walker2d", Recipe.unaided()),
        ("evaluate", "recipe=steady", Recipe.steady()),
    ],
)
def test_a_command_gets_the_same_recipe_as_python(command, overrides, expected):
    assert recipe_of(command, overrides) == expected


@pytest.mark.parametrize(
    ("override", "cut"), [("", 300), ("env.steady_cut=400", 400), ("recipe.policy.longest_episode=0", 0)]
)
def test_walker2d_is_steady_with_a_cut_of_its_own(override, cut):
    steady = Recipe.steady()
    expected = replace(steady, policy=replace(steady.policy, longest_episode=cut, cut_if_inferred=False))
    assert recipe_of("train", f"env=walker2d {override}") == expected
