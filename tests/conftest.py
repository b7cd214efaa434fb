import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell ignores Ctrl-C in a job that it starts in the background, and several tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def _folder(variable):
    if not os.environ.get(variable):
        pytest.skip(f"{variable} is not set")
    return Path(os.environ[variable]).resolve()


@pytest.fixture(scope="session")
def data_dir():
    return _folder("CATOPT_DATA")


@pytest.fixture(scope="session")
def reference_dir():
    return _folder("CATOPT_REFERENCE")
