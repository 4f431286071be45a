import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets; tests that need it skip without it."""
    folder = os.environ.get("BAYESMAP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("BAYESMAP_DATA is not set")
    return Path(folder).resolve()
