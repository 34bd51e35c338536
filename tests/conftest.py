import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real boundaries, rasters, meshes and case counts that is kept outside the project."""
    folder = os.environ.get("EPIFEM_TEST_DATA")
    if not folder:
        pytest.skip("set EPIFEM_TEST_DATA to the folder of outside test data")
    return Path(folder).resolve()
