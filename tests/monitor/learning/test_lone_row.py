"""The one call for a lone regular row against the steps of a batch."""

import pytest

from rpstream import Monitor
from rpstream.monitor.engines import whitened


@pytest.mark.parametrize("d", [3, 40, 300])
def test_it_leaves_the_very_state_that_the_steps_do(d, rng, monkeypatch):
    rows = rng.standard_normal((700, 2)) @ rng.standard_normal((2, d)) + rng.standard_normal((700, d))
    rows[[300, 301, 450], 1] += 30
    rows[600:] += 25
    taken, take = [], whitened.take_if_regular
    monkeypatch.setattr(whitened, "take_if_regular", lambda *given: taken.append(take(*given)) or taken[-1])
    quick, slow = Monitor(), Monitor()
    verdicts = [quick.update(row) for row in rows]
    assert 500 < sum(each is not None for each in taken) < len(taken)

    monkeypatch.setattr(whitened, "take_if_regular", lambda *given: None)
    assert [slow.update(row) for row in rows] == verdicts
    assert slow.to_bytes() == quick.to_bytes()
