from pathlib import Path

import numpy as np
import pytest

from rpstream import Monitor
from rpstream.service.config import local_config

NM = np.arange(1100, 1700, 2)
KEPT = [str(nm) for nm in NM if not 1400 <= nm <= 1480]


@pytest.mark.parametrize(
    "given",
    [
        "--exclude 1400..1480",
        "--channel-range 1100 1398 --channel-range 1482 1700",
        "--columns 1100..1398,1482..1700",
        "--config left-out.toml",
        "--config kept.toml",
    ],
)
def test_a_band_is_left_out_of_spectra_that_are_a_file_each(given, command, spectra):
    Path("left-out.toml").write_text('exclude = ["1400..1480"]')
    Path("kept.toml").write_text("channel_range = [[1100, 1398], [1482, 1700]]")
    Path("scans").mkdir()
    for number, row in enumerate(spectra(9)):
        np.savetxt(f"scans/{number}.csv", np.c_[NM, row], "%g", ",", header="nm,counts", comments="")
    for _ in range(2):  # the same options are no change to the state
        command("watch", "scans", "--state", "line.rps", *given.split())
    assert Monitor.load("line.rps").reference().channels == KEPT


@pytest.mark.parametrize("given", [{"exclude": ["1400..1480"]}, {"channel_range": [[1100, 1398], [1482, 1700]]}])
def test_and_out_of_a_daemons_stream(given, tmp_path, spectra):
    config = local_config(tmp_path, defaults=given | {"channels": NM.tolist()})
    assert config.profile("nir").new_monitor().fit(spectra(9)).reference().channels == KEPT
