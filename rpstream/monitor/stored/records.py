"""The present version of the format, from the top. `models.py` has the parts of one regime's model,
and `alarms.py` those that raise alarms."""

from rpstream.method.table import Entry
from rpstream.monitor.engines.published import PublishedTest
from rpstream.monitor.engines.whitened import WhitenedTest
from rpstream.monitor.intake.gaps import Gaps
from rpstream.monitor.intake.prepare import Darkness
from rpstream.monitor.intake.ruling import Carried
from rpstream.monitor.learning.model import Model
from rpstream.monitor.learning.schedule import Clock
from rpstream.monitor.options import Options
from rpstream.monitor.regimes import library as regimes
from rpstream.monitor.regimes.recent import Recent
from rpstream.monitor.regimes.sensitivity_loss import Baseline
from rpstream.monitor.regimes.suppression import Lesson
from rpstream.monitor.state import State
from rpstream.monitor.stored.alarms import LONG_MEMORY, WATCHES
from rpstream.monitor.stored.codecs import (
    BOOL,
    FLOAT,
    INT,
    JSON,
    TEXT,
    Many,
    Maybe,
    OneOf,
    Pairs,
    Plain,
    Record,
    Row,
)
from rpstream.monitor.stored.models import CHECKS_STATE, COVARIANCE, LIMITS, PAIR, RESERVOIR, WINDOW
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
    channel_range=Maybe(Many(FLOAT)),
    snv=BOOL,
    derivative=INT,
    table=Many(Row(INT, INT, FLOAT, FLOAT, make=Entry)),
    rules=Pairs(CHANNEL, JSON),
    dropped=NAMES,
    sensitivity=TEXT,
    derivative_crosses_holes=BOOL,
)
BASELINE = Record(
    Baseline,
    limits="f8 d",
    dull_from="f8 d",
    last_growth="f8 d",
    looked_at=INT,
)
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
_CLOCK = Record(
    Clock,
    seen=INT,
    next_stop=INT,
    refitted_at=INT,
    fitted_at=INT,
    misses=INT,
    seeded_with=INT,
    borrows_until=INT,
    fixed=BOOL,
)
_MODEL = Record(
    Model,
    window=WINDOW,
    reservoir=RESERVOIR,
    pair=PAIR,
    calibrated_for=INT,
    shape=COVARIANCE,
    checks=CHECKS_STATE,
    limits=LIMITS,
    floor="f8 d",
    clock=_CLOCK,
    refreshed_at=INT,
    room=FLOAT,
)
_REGIME = Record(
    regimes.Entry,
    id=INT,
    model=_MODEL,
    standing=TEXT,
    rows=INT,
    visits=INT,
    baseline=Maybe(BASELINE),
    lesson=INT,
    left_at=INT,
)
_RECENT = Record(
    Recent,
    flagged=WINDOW,
    recent=WINDOW,
    told=INT,
    tell_at=INT,
    excused=INT,
    lesson=INT,
    on_the_way=INT,
    flagged_at=INT,
    owner=INT,
    owned=INT,
    guest_at=INT,
    approved_until=INT,
)
_WHITENED = Record(
    WhitenedTest,
    library=Record(regimes.Library, entries=Many(_REGIME), last_id=INT),
    home=INT,
    guest=INT,
    lessons=Many(Record(Lesson, "taught", id=INT, rows="f8 taught d", regime=INT, was=TEXT)),
    trail=_RECENT,
    floor="f8 d",
    seen=INT,
    last_lesson=INT,
)
_GAPS = Record(
    Gaps, kind=TEXT, last=FLOAT, untimed=INT, pace=FLOAT, first_steps=Many(FLOAT), hole=FLOAT, since=INT, alike=INT
)
STATE = Record(
    State,
    options=OPTIONS,
    names=NAMES,
    width=INT,
    rows_seen=INT,
    waiting=Maybe(WINDOW),
    engine=Maybe(OneOf(ShapedTest=_WHITENED, PublishedTest=_PUBLISHED)),
    watches=Maybe(WATCHES),
    carried=Maybe(Record(Carried, last="f8 d", usual="f8 d", rows="f8 d", before="f8 d")),
    notices=Many(Record(Notice, kind=TEXT, row=INT, details=JSON)),
    attachment=JSON,
    gaps=Maybe(_GAPS),
    memory=Maybe(LONG_MEMORY),
    darkness=Maybe(Record(Darkness, counts="f8 d", rows=INT)),
    idle=BOOL,
)
