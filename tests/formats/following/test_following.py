"""Growing files, folders, pipes, and resuming."""

import gzip
import io
import json
import os
import shutil
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rpstream import InputError, read
from rpstream.formats import BadLine, Block, ReadOptions, Source, read_table
from rpstream.formats.following.file import signature_of


def log(start, stop, header="a,b\n"):
    """Rows that are told apart by their second value."""
    return header + "".join(f"{row * 7 % 5}.5,{row * row}\n" for row in range(start, stop))


def rows_of(items):
    return [round(value**0.5) for item in items if isinstance(item, Block) for value in item.values[:, 1]]


def causes_of(items):
    return [item.cause for item in items if isinstance(item, BadLine)]


def spectrum(number, start=400):
    return "".join(f"{start + point / 2},{number * number}\n" for point in range(20))


def append(path, text):
    with path.open("a", newline="") as file:
        file.write(text)


def saved(items):
    return json.loads(json.dumps(items[-1].position))


@pytest.mark.parametrize(
    "encode", [str.encode, lambda text: text.encode("utf-16"), lambda text: gzip.compress(text.encode())]
)
def test_resuming_after_any_item_gives_exactly_the_rest(encode, write, monkeypatch):
    monkeypatch.setattr("rpstream.formats.bytes.byte_stream.ByteStream.read.__defaults__", (37,))
    swapped = "".join(f"{row * row},0.5\n" for row in range(20, 30))
    path = write(encode((log(0, 10) + "oops\n1\n" + log(10, 20, "") + "b,a\n" + swapped).replace("\n", "\r\n")))
    items = list(Source(path))
    assert rows_of(items) == list(range(30))
    for count in range(1, len(items) + 1):
        rest = list(Source(path, position=saved(items[:count])))
        assert (rows_of(rest), causes_of(rest)) == (rows_of(items[count:]), causes_of(items[count:]))


def test_positions_of_the_first_format_still_resume(write, tmp_path):
    positions = json.loads(Path(__file__).with_name("positions_v1.json").read_text())
    assert rows_of(Source(write(log(0, 9)), position=positions["text"])) == [6, 7, 8]
    np.save(tmp_path / "a.npy", [[0.5, 0], [2.5, 1], [1.5, 4]])
    assert rows_of(Source(tmp_path / "a.npy", position=positions["array"])) == [2]
    (tmp_path / "scans").mkdir()
    for number in (1, 2, 3):
        os.utime(write(spectrum(number), f"scans/scan{number}.txt"), (number, number))
    assert rows_of(Source(tmp_path / "scans", position=positions["folder"])) == [3]


@pytest.mark.parametrize(
    ("position", "cause"), [({"version": 99}, "format 99"), ({"version": 1, "lines": {"offset": -1}}, "damaged")]
)
def test_a_newer_or_damaged_position_is_refused(position, cause, write):
    with pytest.raises(InputError, match=cause):
        Source(write(log(0, 3)), position=position)


def test_a_file_that_has_grown_keeps_the_layout_that_it_was_first_given(write):
    path = write("k,a\n1,0\n2,1\n")  # too short to show that k counts
    position = saved(list(Source(path)))
    append(path, "".join(f"{row + 1},{row * row}\n" for row in range(2, 30)))
    assert rows_of(Source(path, position=position)) == list(range(2, 30))


def test_another_file_under_the_same_name_is_read_from_its_start(write):
    position = saved(list(Source(write(log(0, 5)))))
    assert rows_of(Source(write(log(10, 20)), position=position)) == list(range(10, 20))


def test_a_half_written_last_line_is_tried_again_by_the_next_run(write):
    path = write(log(0, 5) + "0.")
    items = list(Source(path))
    append(path, "5,25\n")
    assert (len(causes_of(items)), rows_of(Source(path, position=saved(items)))) == (1, [5])


def test_following_waits_for_the_file_and_for_each_line(tmp_path, poll):
    source = Source(path := tmp_path / "log.csv", follow=True)
    assert poll(source) == []
    append(path, "a,b\n")
    assert poll(source) == []
    append(path, log(0, 3, "") + "0.5,")
    assert rows_of(poll(source)) == [0, 1, 2]
    append(path, "9\r")
    assert rows_of(poll(source, [0])) == [3]
    append(path, "\n0.5,1")
    assert poll(source) == []
    append(path, "6\n")
    assert [(item.values[0, 1], item.place(0)[1]) for item in poll(source, [0])] == [(16, 6)]


@pytest.mark.parametrize("rotate", [os.rename, shutil.copy])
@pytest.mark.parametrize("restarts", [False, True])
def test_rotation_loses_no_row_and_repeats_none(rotate, restarts, write, poll):
    source = Source(path := write(log(0, 5)), follow=True)
    items = poll(source)
    append(path, log(5, 8, ""))
    rotate(path, path.with_name("data.csv.1"))
    write("b,a\n64,0.5\n81,1.5\n")
    items += poll(Source(path, follow=True, position=saved(items), channels=["a", "b"]) if restarts else source)
    assert (rows_of(items), causes_of(items)) == (list(range(10)), [])


def test_truncation_starts_again_and_other_channels_are_reported_once(write, poll):
    source = Source(path := write(log(0, 30)), follow=True)
    poll(source)
    write(log(40, 43))
    assert rows_of(poll(source)) == [40, 41, 42]
    write(log(0, 5, "a,z\n"))
    items = poll(source)
    append(path, log(5, 9, ""))
    assert causes_of(items + poll(source)) == [
        "the channels have changed: it lacks 'b' and adds 'z' (--exclude leaves a column out)"
    ]


def test_a_file_caught_while_it_is_saved_again_is_not_read_twice(write, poll):
    source = Source(write(log(0, 50)), follow=True)
    poll(source)
    write(log(0, 30))
    assert poll(source, [0]) == []
    write(log(0, 52))
    assert rows_of(poll(source)) == [50, 51]


def test_a_spectrum_that_is_overwritten_gives_a_row_each_time(write, poll):
    source = Source(write(spectrum(1)), follow=True)
    items = poll(source)
    write(spectrum(2))
    assert rows_of(items + poll(source)) == [1, 2]


def test_a_folder_is_read_in_natural_order_and_odd_files_are_reported(write, tmp_path):
    for number in (10, 2, 1, 3):
        write(spectrum(number, start=401 if number == 3 else 400), f"scan{number}.txt")
    write("Lamp changed", "notes.txt")
    write(spectrum(4), ".hidden")
    table = read_table(tmp_path, ReadOptions())
    assert (table.labels, table.values[:, 0].tolist()) == (["scan1.txt", "scan2.txt", "scan10.txt"], [1, 4, 100])
    assert [Path(bad.file).name for bad in table.skipped] == ["notes.txt", "scan3.txt"]
    assert table.skipped[1].cause.startswith("the axis has changed: it has 401 where 400 was, and only a move of less")
    assert read(tmp_path, pattern="SCAN1*").labels == ["scan1.txt", "scan10.txt"]


def test_a_folder_that_is_empty_or_mostly_unlike_its_first_file_is_refused(write, tmp_path):
    with pytest.raises(InputError, match="the folder has no files"):
        read(tmp_path)
    for number in range(3):
        write(spectrum(number, start=400 + 100 * number), f"scan{number}.txt")
    with pytest.raises(InputError, match="choose with --pattern"):
        read(tmp_path)


def test_a_followed_folder_waits_for_a_file_that_is_being_written(write, tmp_path, poll):
    source = Source(tmp_path, follow=True)
    write(spectrum(1), "scan1.txt")
    assert rows_of(poll(source)) == [1]
    path = write(spectrum(2)[:-16], "scan2.txt")
    assert poll(source, [0, 1.5]) == []
    append(path, spectrum(2)[-16:])
    items = poll(source)
    assert (rows_of(items), causes_of(items)) == ([2], [])


def test_a_file_given_up_on_is_read_when_its_writer_finishes(write, tmp_path, poll):
    write(spectrum(1), "scan1.txt")
    path = write(spectrum(2)[:-16], "scan2.txt")
    items = poll(source := Source(tmp_path, follow=True))
    (cause,) = causes_of(items)
    assert cause.startswith("the axis has changed: 18 points from 400 to 408.5, not 20 points from 400 to 409.5")
    append(path, spectrum(2)[-16:])
    assert rows_of(items + poll(source)) == [1, 2]


def test_a_log_in_a_folder_is_followed_past_a_stray_note_and_into_the_next_log(write, tmp_path, poll):
    path = write(log(0, 3), "day1.csv")
    items = poll(source := Source(tmp_path, follow=True))
    write(bytes(range(256)), "photo.raw")
    items += poll(source)
    append(path, log(3, 5, "").rstrip())
    write(log(5, 7), "day2.csv")
    items += poll(source)
    assert (rows_of(items), len(causes_of(items))) == (list(range(7)), 1)


def test_a_log_rotated_inside_a_followed_folder_is_not_read_twice(write, tmp_path, poll):
    path = write(log(0, 3))
    items = poll(source := Source(tmp_path, follow=True))
    append(path, log(3, 5, ""))
    path.rename(tmp_path / "data.csv.1")
    write(log(5, 7))
    items += poll(source) + poll(source)
    assert rows_of(items) == list(range(7))
    assert rows_of(Source(tmp_path, position=saved(items))) == []


@pytest.mark.parametrize("follow", [False, True])
def test_a_folder_resumes_with_new_files_whatever_their_names(follow, write, tmp_path, poll):
    def run(position):
        source = Source(tmp_path, follow=follow, position=position)
        return poll(source) if follow else list(source)

    for number in range(10, 40):
        os.utime(write(spectrum(number), f"scan{number}.txt"), (number, number))
    items = run(None)
    assert rows_of(run(saved(items[:12]))) == list(range(22, 40))
    for number in (5, 40):
        write(spectrum(number), f"scan{number}.txt")
    items = run(saved(items))
    assert rows_of(items) == [5, 40]
    assert run(saved(items)) == []
    assert len(json.dumps(saved(items))) < 300


def test_a_copy_of_a_folder_is_not_read_again(write, tmp_path):
    paths = [write(spectrum(number), f"scan{number}.txt") for number in range(4)]
    position = saved(list(Source(tmp_path)))
    for path in paths:
        os.utime(path, (4e9, 4e9))
    assert list(Source(tmp_path, position=position)) == []


def test_a_quiet_folder_is_not_listed_at_each_poll(write, tmp_path, poll, monkeypatch):
    write(spectrum(1), "scan1.txt")
    poll(source := Source(tmp_path, follow=True))
    monkeypatch.setattr(os, "listdir", pytest.fail)
    assert poll(source, range(20)) == []


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_standard_input(pack, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pack(log(0, 500).encode()))))
    assert_array_equal(read("-").values[:, 1], np.arange(500) ** 2)


def test_rows_come_out_of_a_pipe_that_is_still_open(monkeypatch):
    out, into = os.pipe()
    with os.fdopen(out) as reader, os.fdopen(into, "wb", buffering=0) as writer:
        monkeypatch.setattr(sys, "stdin", reader)
        source = Source("-")
        writer.write(log(0, 1).encode())
        assert rows_of(islice(source, 1)) == [0]
        writer.write(log(1, 2, "").encode() + b"0.5,")
        assert rows_of(islice(source, 1)) == [1]
        writer.write(b"4")
        writer.close()
        assert rows_of(source) == [2]


def drop(write, name, number):
    """A spectrum whose time is its number."""
    os.utime(write(spectrum(number), f"scan{name}.txt"), (number, number))


def test_a_ring_of_names_is_followed(write, tmp_path, poll):
    for number in range(4):
        drop(write, number, number)
    items = poll(source := Source(tmp_path, follow=True))
    for number in range(4, 14):
        drop(write, number % 4, number)
        items += poll(source, [1, 3, 9])
    assert (rows_of(items), causes_of(items)) == (list(range(14)), [])
    assert list(Source(tmp_path, position=saved(items))) == []


@pytest.mark.parametrize("count", [1, 3, 5])
def test_files_rewritten_between_runs_are_read_in_their_order(count, write, tmp_path):
    for number in range(5):
        drop(write, number, number)
    position = saved(list(Source(tmp_path)))
    for number in range(5 - count, 5):
        drop(write, number, 10 + number)
    items = list(source := Source(tmp_path, position=position))
    assert rows_of(items) == list(range(15 - count, 15))
    assert f"from {count} file" in source.description and "in the first: comma-separated" in source.description
    for done in range(1, count + 1):
        assert rows_of(Source(tmp_path, position=saved(items[:done]))) == rows_of(items[done:])


def test_an_earlier_log_that_grows_or_is_touched_is_not_repeated(write, tmp_path, poll):
    first, second = write(log(0, 5), "a.csv"), write(log(5, 10), "b.csv")
    items = poll(source := Source(tmp_path, follow=True), [0, 2, 4, 9])
    append(first, log(10, 12, ""))
    items += poll(source, [1, 3, 9])
    os.utime(second, (5, 5))
    items += poll(source, [1, 3, 9])
    assert (rows_of(items), causes_of(items)) == (list(range(12)), [])


def test_a_large_folder_is_checked_for_rewriting_a_part_at_a_time(write, tmp_path, poll, monkeypatch):
    monkeypatch.setattr("rpstream.formats.following.listing._OLDEST_SWEPT", 1)
    monkeypatch.setattr("rpstream.formats.following.listing._OTHERS_SWEPT", 4)
    for number in range(40):
        drop(write, number, number)
    source = Source(tmp_path, follow=True, position=saved(list(Source(tmp_path))))
    looks = []
    monkeypatch.setattr(
        "rpstream.formats.following.listing.signature_of", lambda path: looks.append(path) or signature_of(path)
    )
    assert poll(source, [0]) == [] and len(looks) <= 5
    drop(write, 17, 50)
    assert rows_of(poll(source, range(20))) == [50]


@pytest.mark.parametrize("in_folder", [False, True])
def test_a_run_that_will_be_resumed_leaves_an_unfinished_line(in_folder, write, tmp_path):
    path = write(log(0, 5) + "0.5,2")
    target = tmp_path if in_folder else path
    items = list(source := Source(target, resumable=True))
    assert rows_of(items) == list(range(5)) and "left for the next run" in source.description
    assert list(source := Source(target, resumable=True, position=saved(items))) == []
    assert "left for the next run" in source.description
    append(path, "5\n0.5,36")
    assert rows_of(items := list(Source(target, resumable=True, position=saved(items)))) == [5]
    os.utime(path, (5, 5))
    assert rows_of(source := Source(target, resumable=True, position=saved(items))) == [6]
    assert "next run" not in source.description


def test_finished_files_need_no_last_line_end(write, tmp_path):
    write(log(0, 5).rstrip(), "day1.csv")
    write(gzip.compress(log(5, 10).rstrip().encode()), "day2.csv.gz")
    assert rows_of(Source(tmp_path, resumable=True)) == list(range(10))
    (block,) = Source(write(spectrum(1).rstrip()), resumable=True)
    assert block.values.shape == (1, 20)


@pytest.mark.parametrize("follow", [False, True])
@pytest.mark.parametrize("odd", ["lamp,hours\n1.5,200\n2.5,300\n", spectrum(0)[:-16]])
def test_an_odd_first_file_is_the_one_reported(odd, follow, write, tmp_path, poll):
    write(odd, "scan0.txt")
    for number in range(1, 5):
        drop(write, number, number)
    source = Source(tmp_path, follow=follow)
    items = poll(source) if follow else list(source)
    (bad,) = [item for item in items if isinstance(item, BadLine)]
    assert rows_of(items) == [1, 2, 3, 4]
    assert Path(bad.file).name == "scan0.txt" and "--pattern" in bad.cause
