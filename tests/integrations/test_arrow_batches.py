import pytest

from rpstream import InputError, Monitor
from rpstream.integrations.arrow_batches import BatchGauge, largest_snapshot, safe_records


@pytest.mark.parametrize(("window", "channels"), [(256, 4), (256, 300), (32, 100), (600, 40)])
def test_a_snapshot_with_many_regimes_is_under_the_estimate(window, channels, rng):
    monitor, levels = Monitor(window), 30 * rng.standard_normal((7, channels))
    for level in [*levels] * 3:
        monitor.update_many(level + rng.standard_normal((max(window, 128), channels)))
        assert len(monitor.to_bytes()) < largest_snapshot(window, channels)


def test_the_safe_setting_holds_for_one_row_a_stream_and_a_larger_one_is_named():
    def fill(records):
        gauge = BatchGauge(records)
        for _ in range(1000):
            gauge.add(1, largest_snapshot(256, 1000))

    fill(safe := safe_records(256))
    with pytest.raises(InputError, match=r"set spark.sql.execution.arrow.maxRecordsPerBatch to \d\d or less"):
        fill(safe + 1)
    assert safe_records(256, 50) > 5 * safe
