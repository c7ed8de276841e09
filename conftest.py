import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("DIFFPHASE_DATA")
    if not folder:
        pytest.skip("DIFFPHASE_DATA does not name the folder of measured data")
    return Path(folder)
