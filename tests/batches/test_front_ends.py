import json

import numpy as np
import pytest
from typer.testing import CliRunner

from rpstream import InputError, report
from rpstream.cli import app
from rpstream.service.config import load_config
from tests.batches.processes import TAGS, coating, write
from tests.service.harness import Process, config_text, frames, has_rows, journal, serving


@pytest.fixture
def folder(good, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "good.csv", {f"G{i}": rows for i, rows in enumerate(good)})
    return tmp_path


def watch(*arguments):
    return CliRunner().invoke(app, ["watch", *arguments], catch_exceptions=False)


def verdicts(events):
    return [(event["batch"], event["verdict"]) for event in events if event["kind"] == "batch"]


def test_watch_tells_and_draws_each_batch(folder, rng):
    write(folder / "new.csv", {"A": coating(rng), "<b>": coating(rng, "hot")})
    options = "--reference", "good.csv", "--batch-column", "lot", "--report", "r.html", "--fail-on-outlier"
    result, page = watch("new.csv", *options), (folder / "r.html").read_text()
    assert result.exit_code == 1
    for said in "14 good batches", "A is normal", "off the good batches' course: exhaust reads", "1 of 2 batches was":
        assert said in result.stdout
    assert page.count('class="band"') == 8 and page.count('class="mark"') == 4 and "<b>" not in page


def test_a_state_goes_on_in_the_middle_of_a_batch(folder, rng):
    first, second = coating(rng), coating(rng, "short")
    write(folder / "new.csv", {"A": first[:30]})
    assert (
        "A is still running"
        in watch("new.csv", "--reference", "good.csv", "--batch-column", "lot", "--state", "s").stdout
    )
    write(folder / "new.csv", {"A": first[30:], "B": second, "": second[-1:]}, header=False)
    lines = watch("new.csv", "--state", "s", "--json", "--report", "r.html").stdout.splitlines()
    assert verdicts(map(json.loads, lines)) == [("A", "normal"), ("B", "abnormal")]
    with pytest.raises(InputError, match="--accept does not apply"):
        watch("new.csv", "--state", "s", "--accept")


def test_each_file_of_a_folder_is_a_batch(good, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, batches in ("good", good), ("new", [coating(rng, "hot"), coating(rng)]):
        (tmp_path / name).mkdir()
        for i, rows in enumerate(batches):
            np.savetxt(f"{name}/{i}.csv", rows, "%.3f", ",", header=",".join(TAGS), comments="")
    lines = watch("new", "--reference", "good", "--batch-column", "file", "--json").stdout.splitlines()
    assert verdicts(map(json.loads, lines)) == [("0.csv", "abnormal"), ("1.csv", "normal")]
    with pytest.raises(InputError, match="needs a --reference"):
        watch("new", "--batch-column", "file")


def test_a_report_from_python_leaves_the_watcher_as_it_was(watcher, rng):
    made = report(coating(rng, "short"), watcher, batches="B-7")
    assert made.summary == "1 of 1 batch was abnormal." and "ended before its last stage" in made.html
    assert watcher.finish() == []


SETTINGS = '[[streams]]\nmatch = "s"\nreference = "good.csv"\nreading = { batch_column = "lot" }\n'


def test_the_daemon_follows_batches_through_a_kill(folder, rng):
    first, second = coating(rng), coating(rng, "hot")
    write(folder / "new.csv", {"A": first[:20]})
    with Process(folder, SETTINGS + '[[follow]]\npath = "new.csv"\nstream = "s"') as daemon:
        has_rows(daemon.start(), 20)
        write(folder / "new.csv", {"A": first[20:50]}, header=False)
        has_rows(daemon, 50)
    write(folder / "new.csv", {"A": first[50:], "B": second, "": second[-1:]}, header=False)
    with serving(daemon.state_dir, config=load_config(daemon.config)) as peer:
        has_rows(peer, len(first) + len(second) + 1)
        assert "does not apply to batches" in peer.control("accept", "s")["error"]
    events = journal(daemon.state_dir)
    assert verdicts(events) == [("A", "normal"), ("B", "abnormal")]
    assert next(event["rows"] for event in events if event["kind"] == "batch") == len(first)
    assert [(e["batch"], e["state"]) for e in events if e["kind"] == "alarm"] == [("B", "raised"), ("B", "cleared")]


def test_a_message_names_its_batch_in_a_channel(folder, rng):
    (folder / "daemon.toml").write_text(config_text(more=SETTINGS))
    rows = np.concatenate([np.insert(coating(rng, fault), 2, lot, axis=1) for lot, fault in ((7, "short"), (8, None))])
    with serving(folder / "state", config=load_config(folder / "daemon.toml")) as peer:
        assert "no channel 'lot'" in peer.ask(frames("s", 0, rows[:, :6].copy(), channels=TAGS))["error"]
        assert peer.ask(frames("s", 0, rows, channels=[*TAGS[:2], "lot", *TAGS[2:]]))["next"] == len(rows)
    assert verdicts(journal(folder / "state")) == [("7", "abnormal")]
