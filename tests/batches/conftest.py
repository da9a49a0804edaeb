import copy

import numpy as np
import pytest

from rpstream import Monitor, Watcher
from tests.batches.processes import TAGS, coating


@pytest.fixture(scope="package")
def good():
    rng = np.random.default_rng(1)
    return [coating(rng) for _ in range(14)]


@pytest.fixture(scope="package")
def fitted(good):
    return Watcher(Monitor(channels=TAGS), "coater").fit_batches(good)


@pytest.fixture
def watcher(fitted):
    return copy.deepcopy(fitted)
