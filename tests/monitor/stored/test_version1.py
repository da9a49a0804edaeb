import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from rpstream import Monitor
from rpstream.monitor.stored import container
from rpstream.monitor.stored.codecs import Array, Source
from tests.monitor.streams import spiked, standings


@pytest.mark.parametrize(("kind", "d"), [("narrow", 3), ("wide", 40)])
def test_it_opens_as_one_routine_regime_with_about_its_old_limits(kind, d, rng):
    content = gzip.decompress((Path(__file__).parents[2] / f"fixtures/stored/snapshot-1-{kind}.gz").read_bytes())
    monitor, (_, text, arrays) = Monitor.from_bytes(content), container.unpack(content, 1, kind)
    assert monitor.ready and standings(monitor) == ["routine"] and monitor.regimes()[0].rows == 90

    limit = Array("f8 3 8").read(json.loads(text)["engine"]["limits"]["bounds"], Source(arrays))[0]
    growth = monitor._state.engine.active.model.bounds.limit / limit
    assert 0.8 < np.median(growth) < 1.3 and growth.min() > 0.6 and growth.max() < 2

    rows = rng.random((200, d))
    assert monitor.test_many(spiked(rows, 5)).outliers.all()
    twin, verdicts = Monitor.from_bytes(monitor.to_bytes()), monitor.update_many(rows)
    assert set(verdicts.regimes) == {1} and verdicts.outliers.sum() <= 2
    assert np.array_equal(twin.update_many(rows).scores, verdicts.scores)
