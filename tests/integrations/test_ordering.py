import json

import numpy as np

from rpstream import Monitor, Watcher
from rpstream.integrations.ordering import follow_options, judge_in_order
from rpstream.monitor.internal import Internal


def statuses(monitor, rows):
    return sorted((result.seq or 0, result.status) for result in judge_in_order(Watcher(monitor), rows))


def test_each_odd_row_gets_its_own_status_across_a_snapshot():
    monitor, row = Monitor(), [1.0, 2.0]
    first = [(5, row), (1, [1.0]), (2, row), (5, row), (None, row), (6, None)]
    assert statuses(monitor, first) == [
        (0, "malformed"),
        (1, "malformed"),
        (2, "warming_up"),
        (5, "repeated"),
        (5, "warming_up"),
        (6, "malformed"),
    ]
    monitor = Monitor.from_bytes(monitor.to_bytes())
    second = [(6, row), (3, row), (2, row), (7, [np.inf, 0])]
    assert statuses(monitor, second) == [(2, "repeated"), (3, "late"), (6, "warming_up"), (7, "invalid")]
    assert monitor.n == 3


def test_options_that_do_not_fit_a_stream_do_not_fail_the_job():
    (result,) = judge_in_order(Watcher(Monitor(exclude=[7])), [(0, [1.0, 2.0])])
    assert result.status == "malformed" and "exclude" in result.reasons[0]


def test_a_stream_takes_the_new_options_that_fit_it_and_keeps_its_model(rng):
    monitor = Monitor()
    list(judge_in_order(Watcher(monitor), list(enumerate(rng.standard_normal((200, 3))))))
    follow_options(monitor, Internal(Monitor(exclude=[7], rules={0: {"direction": "down"}})).options)
    results = judge_in_order(Watcher(monitor), [(200, [30, 0, 0]), (201, [-30, 0, 0])])
    assert [(result.status, result.regime) for result in results] == [("regular", 1), ("outlier", 1)]


def test_an_alarm_comes_with_the_row_that_caused_it():
    watcher = Watcher(Monitor(rules={1: {"limits": (0, 9)}}))
    results = judge_in_order(watcher, [(seq, [0.0, seq / 100]) for seq in range(0, 2000, 100)])
    [(seq, [alarm])] = [(result.seq, result.alarms) for result in results if result.alarms]
    assert (seq, json.loads(alarm)["seq"], json.loads(alarm)["reasons"]) == (1000, 1000, ["limit"])
    results = judge_in_order(watcher, [(seq, [0.0]) for seq in range(2000, 2020)])
    assert [json.loads(alarm)["reasons"] for result in results for alarm in result.alarms] == [["untested"]]


def test_a_stream_follows_its_channels_names_and_hears_its_times(rng):
    watcher, rows = Watcher(Monitor(channels=["a", "b"])), rng.standard_normal((200, 3))
    list(judge_in_order(watcher, [(seq, rows[seq, :2], 1.8e9 + seq) for seq in range(199)]))
    wanted = Monitor(channels=["a", "B", "c"], rules={"c": {"limits": (5, 6)}}, sensitivity="low")
    follow_options(watcher.monitor, Internal(wanted).options, wanted.channels)
    [result] = judge_in_order(watcher, [(199, rows[199], 1.8e9 + 199)])
    assert watcher.monitor.channels == wanted.channels and result.regime == 1
    assert json.loads(result.alarms[0])["since"] == "2027-01-15T08:03:19Z"
