import os

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call():
    # Pytest changes this for each test, and a changed environment restarts the solvers' process.
    os.environ.pop("PYTEST_CURRENT_TEST", None)
