from pathlib import Path

import pytest

from rpstream import disk


@pytest.mark.parametrize(("refusals", "content"), [(2, b"new"), (3, b"old")])
def test_a_rename_that_is_refused_for_a_moment_is_tried_again(tmp_path, monkeypatch, refusals, content):
    (path := tmp_path / "state").write_bytes(b"old")
    answers, replace = [PermissionError(13, "Access is denied")] * refusals, Path.replace

    def scanned(aside, target):
        if answers:
            raise answers.pop()
        return replace(aside, target)

    monkeypatch.setattr(disk, "RETRY_SECONDS", (0, 0))
    monkeypatch.setattr(Path, "replace", scanned)
    if content == b"old":
        with pytest.raises(PermissionError, match="state"):
            disk.write_atomically(path, b"new")
    else:
        disk.write_atomically(path, b"new")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [content]
