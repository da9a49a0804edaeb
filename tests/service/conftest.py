import pytest

from rpstream.service.store.store import Store
from tests.service.harness import serving
from tests.service.plant import Hook, Mosquitto, reserved_port


@pytest.fixture
def peer(tmp_path):
    with serving(tmp_path / "state") as peer:
        yield peer


@pytest.fixture
def port():
    with reserved_port() as port:
        yield port


@pytest.fixture
def broker(tmp_path):
    """Not yet started."""
    with reserved_port() as port:
        yield (broker := Mosquitto(tmp_path, port))
        broker.stop()


@pytest.fixture
def hook():
    """Not yet started."""
    with reserved_port() as port:
        yield (hook := Hook(port))
        hook.stop()


@pytest.fixture
def skip(monkeypatch):
    """Moves the daemon's running time on."""
    skipped, running_time = [], Store.running_time
    monkeypatch.setattr(Store, "running_time", lambda store: running_time(store) + sum(skipped))
    return skipped.append
