"""Demonstrations: the type, readers for other people's formats, fitting to an environment, and recording."""

from mlirl.demos.converting import convert
from mlirl.demos.demonstrations import Demonstrations, summarize
from mlirl.demos.episodes import Episode
from mlirl.demos.fitting import fit_to_env
from mlirl.demos.loading import load_demonstrations
from mlirl.demos.recording import record

__all__ = ["Demonstrations", "Episode", "convert", "fit_to_env", "load_demonstrations", "record", "summarize"]
