import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.monitor.learning.schedule import Action, Clock, Signs, due, rows_to_next_stop

FULL = Signs(256, 256)


@pytest.mark.parametrize(
    ("clock", "signs", "action"),
    [
        ({}, FULL, Action.REFRESH),
        ({"fixed": True, "seen": 999}, FULL._replace(piling_up=True), Action.REST),
        ({"warm_until": 64}, Signs(63, 256), Action.RECENTRE),
        ({"warm_until": 64}, Signs(64, 256), Action.RESEED),
        ({"warm_until": 64}, Signs(16, 16), Action.RESEED),
        ({"seeded_with": 64}, Signs(127, 256), Action.REFRESH),
        ({"seeded_with": 64}, Signs(128, 256), Action.RESEED),
        ({"seeded_with": 200}, FULL, Action.RESEED),
        ({"seen": 7}, FULL._replace(piling_up=True), Action.REFRESH),
        ({"seen": 8}, FULL._replace(piling_up=True), Action.REFIT),
        ({"seen": 127}, FULL, Action.REFRESH),
        ({"seen": 128}, FULL, Action.REFIT),
        ({"seen": 25, "seeded_with": 128}, Signs(200, 256), Action.REFIT),
        ({"seen": 256, "fitted_at": 250}, FULL, Action.REFIT),
        ({"seen": 8}, FULL._replace(piling_up=True, wide=True), Action.FOLLOW),
        ({}, FULL._replace(creeping=lambda: True, wide=True), Action.FOLLOW),
        ({"seeded_with": 128}, Signs(200, 256, creeping=lambda: True, wide=True), Action.REFIT),
        ({"seen": 20, "misses": 3}, FULL, Action.REFIT),
        ({"seen": 100, "misses": 3}, FULL, Action.REFRESH),
        ({}, FULL._replace(creeping=lambda: True), Action.REFIT),
    ],
)
def test_what_is_due(clock, signs, action):
    assert due(Clock(**{"seeded_with": 256} | clock), signs) is action


@given(st.integers(8, 5000), st.integers(8, 5000))
def test_a_growing_window_stops_just_as_it_fills(n, size):
    n = min(n, size)
    while n < size:
        block = rows_to_next_stop(Clock(), n, size)
        assert 1 <= block <= 64
        n += block
    assert n == size and rows_to_next_stop(Clock(), n, size) >= 8
