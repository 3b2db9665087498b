import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.cuda_lowering import kernels_lower_for_cuda  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("CHIRPWATCH_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no real strain at {folder}; set CHIRPWATCH_TEST_DATA")
    return folder
