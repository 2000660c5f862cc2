import os
from pathlib import Path

# Tests run side by side, and small products are slower on several threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hydra._internal.hydra import Hydra
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of other people's files, which are not part of this repository."""
    folder = Path(os.environ.get("MLIRL_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("third-party test data is absent; set MLIRL_TEST_DATA to its folder")
    return folder


@pytest.fixture(scope="session", autouse=True)
def compose_each_config_once():
    """Hydra first composes a config only to read hydra.mode, which none of ours sets. Subprocesses do it."""
    get_mode = Hydra.get_mode

    def if_overridden(hydra, config_name, overrides):
        return get_mode(hydra, config_name, overrides) if "hydra.mode" in str(overrides) else None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Hydra, "get_mode", if_overridden)
        yield
