import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream import InputError
from rpstream.cli.tuning.spans import RowTimes, parse_span, read_spans


@pytest.fixture
def history(write_log, rng, tmp_path):
    rows = rng.normal(50, 1, (1505, 4))  # a day, after the warm-up
    rows[400:406, 0] -= 30
    rows[800:806, 0] += 30
    rows[1000, 2] += 30
    write_log(rows)
    (tmp_path / "falls.toml").write_text('[rules.flow]\ndirection = "down"\n')
    (tmp_path / "faults.csv").write_text(
        "start,end,what\n2026-01-12 06:40,2026-01-12 06:45,leak\n1000,1000\n1200,,none\n"
    )


def test_two_settings_are_compared_with_each_other_and_with_known_faults(history, command, tmp_path):
    arguments = ["backtest", "log.csv", "--config", "falls.toml", "--faults", "faults.csv", "--fault", "800-805"]
    before = set(tmp_path.iterdir())
    plain, ruled = command(*arguments, "--json")
    assert [(r["setting"], round(r["pages_a_day"], 2)) for r in (plain, ruled)] == [
        ("no options", 2),
        ("falls.toml", 1),
    ]
    assert [fault["outcome"] for fault in ruled["faults"]] == ["missed", "caught", "flagged, but no alarm", "missed"]
    leak = plain["faults"][1]
    assert leak["name"] == "leak" and leak["seconds_late"] == 60 * leak["rows_late"] <= 300
    assert [(each["first_row"], each["known"]) for each in plain["incidents"]] == [(400, True), (800, True)]
    lines = [" ".join(line.split()) for line in command(*arguments).splitlines()]
    assert any(line.startswith("800..805 after") and line.endswith(" missed") for line in lines)
    assert lines[-2].startswith("Alarms that differ")
    assert lines[-1].startswith("rows 800 to ") and "(2026-01-12T13:20:00) 1 - flow" in lines[-1]
    assert set(tmp_path.iterdir()) == before


def test_a_fault_with_a_channel_is_caught_only_by_an_alarm_that_names_it(history, command, tmp_path):
    (tmp_path / "faults.csv").write_text("start;end;Tag;what\n400;405;flow;leak\n400;405;heat;fire\n400;405;;any\n")
    arguments = ["backtest", "log.csv", "--false-alarm-rate", 0.001, "--faults", "faults.csv"]
    [result] = command(*arguments, "--fault", "800..805@level", "--json")
    assert [(fault["name"], fault["outcome"]) for fault in result["faults"]] == [
        ("800..805", "another channel blamed"),
        ("leak", "caught"),
        ("fire", "another channel blamed"),
        ("any", "caught"),
    ]
    assert "'flwo' is not one of" in command(*arguments, "--fault", "800@flwo", status=2)


def test_with_no_setting_the_usual_ones_are_tried_as_watch_would_run_them(history, command):
    results = command("backtest", "log.csv", "--json")
    watched = [event for event in command("watch", "log.csv", "--json") if event["kind"] == "outlier"]
    assert [result["setting"] for result in results] == [
        *("rate 0.01", "rate 0.001", "rate 0.0001"),
        *("sensitivity low", "sensitivity high"),
    ]
    assert results[0]["outliers"] > results[1]["outliers"] == len(watched) >= results[2]["outliers"]


@pytest.fixture
def times():
    times = RowTimes()
    times.add([f"2026-01-13T10:{minute:02}:00" for minute in range(60)], 60)
    return times


@pytest.mark.parametrize(
    "text",
    [
        "5,9,pump trip",
        "\ufeffFaults of week 3\r\n\r\nFrom;To;What\r\n13.01.2026 10:05;13.01.2026 10:09;pump trip\r\n;;\r\n",
        '# a note\n"2026-01-13 10:04:30", "2026-01-13 10:09:30", "pump trip"\n',
        "1/13/2026 10:05 AM\t1/13/2026 10:09 AM\tpump trip",
    ],
)
def test_a_list_of_faults_reads_as_people_save_it(text, times, tmp_path):
    (tmp_path / "faults").write_bytes(text.encode())
    (span,) = read_spans(tmp_path / "faults", "auto")
    assert (times.rows_of(span), span.name) == (range(5, 10), "pump trip")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("5\n01/02/2026 10:05", "line 2: .* two readings; give --date-order"),
        ("5\nsoon", "line 2: 'soon' is not a row's number"),
        ("60", "rows 0 to 59"),
        ("9,5", "no row lies"),
        ("2026-01-13T10:05Z", "times with no zone"),
        ("2025-01-13T10:05", "before the file's first row"),
        ("2027-01-13T10:05", "outside the file's times"),
        ("nothing", "no line"),
    ],
)
def test_a_fault_that_cannot_be_placed_is_refused(text, cause, times, tmp_path):
    (tmp_path / "faults").write_text(text)
    with pytest.raises(InputError, match=cause):
        list(map(times.rows_of, read_spans(tmp_path / "faults", "auto")))


def test_a_date_alone_ends_with_its_day(times):
    assert times.rows_of(parse_span("2026-01-13T10:30..2026-01-13", "--fault")) == range(30, 60)


@given(st.text("0123456789-.:T Z", max_size=24))
def test_any_span_is_rows_of_the_file_or_a_clear_error(text):
    times = RowTimes()
    times.add(["2026-01-13T10:00:00", "", "2026-01-13T10:02:00"], 3)
    try:
        assert set() < set(times.rows_of(parse_span(text, "--rows"))) <= {0, 1, 2}
    except InputError as error:
        assert str(error).startswith("--rows ")
