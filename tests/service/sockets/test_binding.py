import os
import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from rpstream import InputError
from rpstream.service.publisher import Publisher
from tests.service.harness import serving

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs Unix sockets")


def listening(path, kind=socket.SOCK_STREAM):
    owner = socket.socket(socket.AF_UNIX, kind)
    owner.bind(str(path))
    if kind == socket.SOCK_STREAM:
        owner.listen(0)
    return owner


def busy(path, stack):
    stack.enter_context(listening(path))
    stack.enter_context(socket.socket(socket.AF_UNIX)).connect(str(path))  # fills its backlog


OCCUPANTS = {
    "a file": lambda path, _: path.write_text("1,2\n"),
    "a folder": lambda path, _: path.mkdir(),
    "a pipe": lambda path, _: os.mkfifo(path),
    "a link to nothing": lambda path, _: path.symlink_to("away"),
    "a live socket": lambda path, stack: stack.enter_context(listening(path)),
    "a busy socket": busy,
    "a datagram socket": lambda path, stack: stack.enter_context(listening(path, socket.SOCK_DGRAM)),
}
BINDERS = {
    "watch": Publisher,
    "ingest": lambda endpoint: serving(Path("state"), ingest={"bind": endpoint}),
    "input": lambda endpoint: serving(Path("state"), input=[{"socket": "pull", "bind": endpoint}]),
}


@pytest.fixture(autouse=True)
def short_paths(tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("i"))


@pytest.mark.parametrize("binder", BINDERS)
@pytest.mark.parametrize("occupant", OCCUPANTS)
def test_what_is_at_an_ipc_path_stays(binder, occupant):
    with ExitStack() as stack:
        OCCUPANTS[occupant](path := Path("p"), stack)
        before = path.lstat()[:2]  # its mode and inode
        cause = "in use" if "socket" in occupant else "would delete it"
        with pytest.raises(InputError, match=cause), BINDERS[binder]("ipc://p"):
            pass
        assert path.lstat()[:2] == before


def test_an_abstract_name_spares_the_file_that_is_spelt_like_it():
    Path("@p").write_text("kept")
    with pytest.raises(InputError, match="would delete it"):
        Publisher("ipc://@p")
    assert Path("@p").read_text() == "kept"


@pytest.mark.parametrize("binder", BINDERS)
def test_a_dead_socket_is_replaced(binder):
    listening("p").close()
    with BINDERS[binder]("ipc://p"), socket.socket(socket.AF_UNIX) as probe:
        assert probe.connect_ex("p") == 0
