import pytest

from tests.service.harness import serving


@pytest.fixture
def peer(tmp_path):
    with serving(tmp_path / "state") as peer:
        yield peer
