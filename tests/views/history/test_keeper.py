"""The stored history, under a real daemon. `python -m tests.views.history.test_keeper` writes its version's fixture."""

import shutil
import sqlite3
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from rpstream.views.history import database, keeper
from tests.service.harness import eventually
from tests.views.plant import running
from tests.views.streams import WAVELENGTHS, sensors, spectra

FIXTURES = Path(__file__).parents[2] / "fixtures" / "daemon"


def with_faults(count, seed=0):
    rows = sensors(np.random.default_rng(seed), 300 + 700 * count)
    for index in range(count):
        rows[300 + 700 * index :][:20, 0] += 20 * 2**index
    return rows


def past(plant):
    return [alarm["id"] for alarm in plant.json("streams?past=100")["alarms"]["past"]["shown"]]


def picture(plant, number):
    return plant.json(f"alarm?id={number}")["alarm"]["courses"]


def change(folder, statement):
    with closing(sqlite3.connect(folder / database.FILE_NAME)) as connection, connection:
        connection.execute(statement)


@pytest.mark.parametrize("version", range(1, database.VERSION + 1))
def test_a_history_of_each_version_opens_whole(tmp_path, version):
    shutil.unpack_archive(FIXTURES / f"history-v{version}.zip", tmp_path)
    with closing(database.connect(tmp_path)) as connection:
        [(content,)] = connection.execute("SELECT content FROM streams")
        [(record, packed)] = connection.execute("SELECT record, content FROM alarms JOIN evidence USING (id)")
    history, alarm = database.unpack_stream(content), database.unpack_alarm(record).to_dict()
    evidence = database.unpack_evidence(packed).to_dict()
    assert (history.channels.names, history.series.end) == (WAVELENGTHS[:16], 130)
    assert (alarm["state"], alarm["steps"][-1]["operator"]) == ("acknowledged", "Night shift")
    [course] = evidence["courses"]
    assert course["label"] == "1,010 to 1,014" and course["worst"]["value"] - course["worst"]["against"] > 0.5
    assert len(course["values"]) == 130 and len(evidence["spectrum"]["x"]) == 16


def test_alarms_outlive_a_kill_and_the_loss_of_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(keeper, "ROUND_SECONDS", 0.02)
    with running(tmp_path) as plant:
        plant.send("s", with_faults(1))
        [first] = past(plant)
        drawn = picture(plant, first)
        eventually(lambda: plant.page._keeper.evidence(first))
        monkeypatch.setattr(keeper.Keeper, "_round", lambda *_, **__: None)  # as if it had been killed here
        plant.send("t", with_faults(1))
    monkeypatch.undo()
    with running(tmp_path) as plant:
        assert past(plant) == [*plant.raised("t"), first] and picture(plant, first) == drawn != []
        assert len(plant.json(f"alarm?id={first}")["alarm"]["steps"]) == 2  # nothing was heard twice
    (tmp_path / database.FILE_NAME).write_bytes(b"not a database" * 1000)
    with running(tmp_path) as plant:
        assert len(past(plant)) == 2 and picture(plant, first) == []
        assert plant.json("streams")["trouble"] is None and (tmp_path / "history.sqlite.damaged").exists()


def test_a_new_journal_does_not_inherit_the_old_ones_alarms(tmp_path):
    with running(tmp_path / "old") as plant:
        plant.send("s", with_faults(1))
    (tmp_path / "new").mkdir()
    shutil.copy(tmp_path / "old" / database.FILE_NAME, tmp_path / "new")
    with running(tmp_path / "new") as plant:
        assert past(plant) == []


@pytest.mark.parametrize("fault", ["newer", "folder", "unwritable"])
def test_a_history_that_cannot_be_stored_stops_nothing(tmp_path, monkeypatch, fault):
    monkeypatch.setattr(keeper, "ROUND_SECONDS", 0.02)
    if fault == "folder":
        (tmp_path / database.FILE_NAME).mkdir()
    else:
        database.connect(tmp_path).close()
        refusing = "CREATE TRIGGER full BEFORE INSERT ON alarms BEGIN SELECT raise(FAIL, 'the disk is full'); END"
        change(tmp_path, "PRAGMA user_version = 99" if fault == "newer" else refusing)
    with running(tmp_path) as plant:
        plant.send("s", with_faults(1))
        [number] = past(plant)
        assert "will not outlive a restart" in eventually(lambda: plant.json("streams")["trouble"])
        assert picture(plant, number) and plant.request("/healthz")[0] == 200
        if fault == "unwritable":
            change(tmp_path, "DROP TRIGGER full")
            eventually(lambda: plant.page._keeper.evidence(number) and not plant.json("streams")["trouble"])


def test_a_noisy_stream_costs_no_other_its_alarms(tmp_path, monkeypatch):
    monkeypatch.setattr(keeper, "MOST_ALARMS", 3)
    with running(tmp_path) as plant:
        plant.send("quiet", with_faults(1))
        plant.send("noisy", with_faults(4))
    with running(tmp_path) as plant:
        assert len(plant.raised("noisy")) >= 4
        assert sorted(past(plant)) == plant.raised("quiet") + plant.raised("noisy")[-2:]
    with closing(database.connect(tmp_path)) as connection:
        assert connection.execute("SELECT count(*) FROM evidence").fetchone() == (3,)


def test_a_removed_stream_leaves_its_alarms_and_no_history(tmp_path):
    with running(tmp_path) as plant:
        plant.send("s", with_faults(1))
    with running(tmp_path) as plant:
        plant.control("remove", "s")
    with running(tmp_path) as plant:
        assert picture(plant, *past(plant))
    with closing(database.connect(tmp_path)) as connection:
        assert connection.execute("SELECT count(*) FROM streams").fetchone() == (0,)


def test_a_limit_is_drawn_in_the_units_that_came(tmp_path):
    rows = sensors(np.random.default_rng(0), 200)
    rows[:, 0] = np.arange(200) * 10.0
    with running(tmp_path, rules={"flow": {"counter": True, "limits": [0, 1500]}}) as plant:
        plant.send("s", rows)
        [course] = picture(plant, plant.raised("s")[0])
    assert (course["limit"], course["worst"]["value"], course["values"][0]) == (1500, 1990, 1510)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        with running(Path(folder)) as plant:
            rows = spectra(np.random.default_rng(0), 130)[:, :16]
            rows[110:, 5:8] += 1
            plant.send("nir", rows, channels=WAVELENGTHS[:16])
            plant.control("acknowledge", alarm=plant.raised("nir")[0], by="Night shift")
        with zipfile.ZipFile(FIXTURES / f"history-v{database.VERSION}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(Path(folder, database.FILE_NAME), database.FILE_NAME)
