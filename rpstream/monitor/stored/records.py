"""The present version of the format, from the top. `models.py` has the parts of one regime's model."""

from rpstream.method.table import Entry
from rpstream.monitor.memory.drift import Baseline
from rpstream.monitor.memory.flat import FlatWatch
from rpstream.monitor.options import Options
from rpstream.monitor.published import PublishedTest
from rpstream.monitor.shaped import ShapedTest
from rpstream.monitor.state import State
from rpstream.monitor.stored.codecs import BOOL, FLOAT, INT, JSON, TEXT, Many, Maybe, OneOf, Plain, Record, Row
from rpstream.monitor.stored.models import CHECKS_STATE, LIMITS, PAIR, RESERVOIR, SHAPE, WINDOW
from rpstream.monitor.verdict import Notice

CHANNEL = Plain(str, int, float)
NAMES = Maybe(Many(CHANNEL))
OPTIONS = Record(
    Options,
    window=INT,
    seed=INT,
    false_alarm_rate=FLOAT,
    on_shift=TEXT,
    published=BOOL,
    projections=INT,
    alpha=FLOAT,
    delta=FLOAT,
    resolution=FLOAT,
    resolutions=Many(Row(CHANNEL, FLOAT)),
    exclude=Many(CHANNEL),
    channel_range=Maybe(Row(FLOAT, FLOAT)),
    snv=BOOL,
    derivative=INT,
    table=Many(Row(INT, INT, FLOAT, FLOAT, make=Entry)),
)
BASELINE = Record(Baseline, shape=SHAPE, residual_gain="f4 d", announced="f8 2 d")
_PUBLISHED = Record(
    PublishedTest,
    window=WINDOW,
    reservoir=RESERVOIR,
    pair=PAIR,
    calibrated_for=INT,
    centre="f8 d",
    spread="f8 d",
    gain="f8 d",
)
_SHAPED = Record(
    ShapedTest,
    window=WINDOW,
    reservoir=RESERVOIR,
    pair=PAIR,
    calibrated_for=INT,
    shape=SHAPE,
    checks=CHECKS_STATE,
    limits=LIMITS,
    recent=WINDOW,
    given_floor="f8 d",
    floor="f8 d",
    baseline=Maybe(BASELINE),
    fixed=BOOL,
    seen=INT,
    next_stop=INT,
    shift_at=INT,
    seeded_at=INT,
    fitted_at=INT,
    seeded_with=INT,
    refreshed_at=INT,
)
STATE = Record(
    State,
    options=OPTIONS,
    names=NAMES,
    width=INT,
    rows_seen=INT,
    waiting=Maybe(WINDOW),
    engine=Maybe(OneOf(ShapedTest=_SHAPED, PublishedTest=_PUBLISHED)),
    flat=Maybe(Record(FlatWatch, state="f8 4 d")),
    notices=Many(Record(Notice, kind=TEXT, row=INT, details=JSON)),
    attachment=JSON,
)
