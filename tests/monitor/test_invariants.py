"""What holds of any stream, tried on ones with regimes, repeats, rules and an operator at work."""

import contextlib

import numpy as np
import pytest

from rpstream import InputError, Monitor
from tests.monitor.streams import Plant, spiked

RULES = {0: {"counter": True}, 1: {"least": 30}, 2: {"period": 360}, 3: {"valid": (-500, 500), "direction": "up"}}
SEEDS = pytest.mark.parametrize("seed", [0, 2, 4, 5])


def eventful(seed):
    """A new monitor, and stretches of rows, each with what the operator does after it."""
    plant = Plant(seed, [6, 24, 90][seed % 3], 0.02 * (seed % 2))
    rng, ruled = plant.rng, seed % 4 < 2
    monitor = Monitor(96, on_shift=["adapt", "adapt", "hold", "frozen"][seed // 2 % 4], rules=RULES if ruled else None)
    stretches, acts = [plant(130)], [lambda monitor: None]
    for _ in range(16):
        rows = plant(rng.choice([3, 10, 40, 90]), rng.choice([0, 0, 1, 2]))
        held = np.repeat(rows[:20], 4, axis=0)
        gaps = np.where(rng.random((len(rows), 1)) < 0.2, np.nan, rows)
        way = np.linspace(stretches[-1][-1], rows[0], 9)[1:-1]
        stretches.append(
            [rows, rows, held, gaps, way, spiked(rows, 20), np.zeros_like(rows), 4 * rows][rng.integers(8)]
        )
        acts.append(_an_act(rng, stretches[-1], ruled))
    if ruled:
        rows = np.concatenate(stretches)
        moves = np.r_[True, (np.nan_to_num(np.diff(rows, axis=0)) != 0).any(axis=1)]
        rows[:, 0], rows[:, 2] = np.nancumsum(moves * (rows[:, 0] + 99)) % 9999, rows[:, 2] % 360
        stretches = np.split(rows, np.cumsum(list(map(len, stretches)))[:-1])
    return monitor, list(zip(stretches, acts, strict=True))


def _an_act(rng, rows, ruled):
    number, policy = int(rng.integers(1, 4)), str(rng.choice(["adapt", "hold", "frozen"]))
    acts = [
        lambda monitor: monitor.teach(rows),
        lambda monitor: monitor.reject(),
        lambda monitor: monitor.reject(number),
        lambda monitor: monitor.undo(number),
        lambda monitor: monitor.accept(),
        lambda monitor: monitor.resize(48 * number),
        lambda monitor: monitor.retune(on_shift=policy, false_alarm_rate=10.0 ** -(number + 1)),
        lambda monitor: monitor.retune(exclude=[4][: number - 1]),
        lambda monitor: monitor.retune(rules=(RULES if ruled else {}) | {5: {"period": 300 * number}}),
    ]
    choice = rng.integers(2 * len(acts))

    def act(monitor):
        with contextlib.suppress(InputError):
            if choice < len(acts):
                acts[choice](monitor)

    return act


def account(monitor):
    return [(n.kind, n.row, n.details.get("regime"), n.details.get("cause")) for n in monitor.notices()]


@SEEDS
def test_a_batch_equals_its_rows(seed):
    (batched, stretches), (single, _) = eventful(seed), eventful(seed)
    for rows, act in stretches:
        together, apart = batched.update_many(rows), [single.update(row) for row in rows]
        assert [(v.status, v.regime) for v in together] == [(v.status, v.regime) for v in apart]
        assert together.scores == pytest.approx([v.score for v in apart], rel=0.02)
        assert account(batched) == account(single) and batched.regimes() == single.regimes()
        act(batched), act(single)


@SEEDS
def test_neither_a_test_nor_a_snapshot_changes_what_follows(seed):
    (plain, stretches), (handled, _) = eventful(seed), eventful(seed)
    for rows, act in stretches:
        for part in np.array_split(rows, 2):
            handled = Monitor.from_bytes(handled.to_bytes())
            handled.test_many(np.r_[part, 3 * part]), handled.explain(part[0])
            assert list(handled.update_many(part)) == list(plain.update_many(part))
        act(plain), act(handled)
    assert handled.to_bytes() == plain.to_bytes()
