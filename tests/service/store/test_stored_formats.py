import gzip
import tomllib

import pytest

from rpstream.service.config.settings import Settings
from rpstream.service.store import database
from rpstream.service.validation import convert
from tests.service.harness import eventually, flagged, journal, serving
from tests.service.make_fixtures import FOLDER, following, sample_rows


@pytest.mark.parametrize("version", range(1, database.VERSION + 1))
def test_a_store_of_each_version_goes_on(tmp_path, version):
    state = tmp_path / "state"
    state.mkdir()
    (state / database.FILE_NAME).write_bytes(gzip.decompress((FOLDER / f"store-v{version}.sqlite.gz").read_bytes()))
    stored = journal(state)
    with serving(state, config=following(tmp_path, 40)) as peer:
        assert (peer.status("s")["state"], peer.status("paused")["state"]) == ("incident", "paused")
        assert peer.feed("s", sample_rows(), 120, batch=40) == {"stream": "s", "next": 160, "duplicates": 8}
        assert peer.status("s")["n"] == 160
        assert eventually(lambda: (rows := peer.status("followed")["rows"]) > 30 and rows) == 40
    events = journal(state)
    assert events[: len(stored)] == stored and [event["id"] for event in events] == list(range(1, len(events) + 1))
    assert {80, 125, 126, 127, 150} <= dict(flagged(state)).keys()
    assert journal(state, "outlier")[-1]["channels"][0]["channel"] == "b"
    assert [event["state"] for event in journal(state, "incident")] == ["opened", "closed"]


def test_every_released_key_is_still_read():
    assert convert(tomllib.loads((FOLDER / "every-key-v1.toml").read_text()), Settings).limits.name_length == 64
