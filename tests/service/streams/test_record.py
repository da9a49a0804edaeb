"""A stream's record comes back as it was stored."""

import numpy as np
import pytest

from rpstream.events.incidents import Incidents
from rpstream.events.tracker import Tracker
from rpstream.service.streams.record import Record


@pytest.mark.parametrize("channel", ["flow", "débit", "\ud800", "a\0b"])
@pytest.mark.parametrize("score", [1.1, np.float64(1e300)])
def test_a_record_reads_back_whatever_its_incident_holds(channel, score):
    incidents = Incidents(current={"peak": score, "channels": [{"channel": channel}]})
    record = Record(Tracker("é", incidents=incidents), profile=2**63 + 1, a=0.1 + 0.2)
    assert Record.from_json(record.to_json().encode().decode()) == record
