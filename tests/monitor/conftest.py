import pytest

from rpstream import Monitor


@pytest.fixture
def noise(rng):
    return lambda count: rng.standard_normal((count, 48))


@pytest.fixture
def warm(noise):
    """Makes a monitor that has seen 700 rows of `noise`, and has no notices pending."""

    def make(**options):
        monitor = Monitor(**options)
        monitor.update_many(noise(700))
        monitor.notices()
        return monitor

    return make
