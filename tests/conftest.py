import gc
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from rpstream.monitor.jit import Direct

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
Direct.checking = True
gc.set_threshold(50_000)  # numba and the collected tests are millions of objects to sweep
threadpool_limits(1)  # the tests already run side by side


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def public_data():
    if "RPSTREAM_DATA" not in os.environ:
        pytest.skip("RPSTREAM_DATA does not name a folder of public data sets")
    return Path(os.environ["RPSTREAM_DATA"])


@pytest.fixture
def spectra(rng):
    """Makes rows of 300 channels: three broad compounds that vary hugely, over unit noise."""
    compounds = np.exp(-0.5 * ((np.arange(300) - np.array([[60], [150], [230]])) / 40) ** 2)
    return lambda count: rng.normal(1000, 200, (count, 3)) @ compounds + rng.standard_normal((count, 300))


@pytest.fixture
def peak():
    """A narrow peak at channel 100 of `spectra`, as high as the noise."""
    return np.exp(-0.5 * ((np.arange(300) - 100) / 3) ** 2)
