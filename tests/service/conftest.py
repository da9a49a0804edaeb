import pytest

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
