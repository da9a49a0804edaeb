"""How the long memory and the other conditions of alarms are stored."""

from rpstream.monitor.conditions import flat
from rpstream.monitor.conditions.alarm import Alarm, Member
from rpstream.monitor.conditions.calendar import Calendar, Cycle
from rpstream.monitor.conditions.clipped import ClipWatch, Tops
from rpstream.monitor.conditions.outlier_runs import OutlierRuns
from rpstream.monitor.conditions.states import Codes
from rpstream.monitor.conditions.watches import Watches
from rpstream.monitor.expectation.block_maxima import BlockMaxima
from rpstream.monitor.expectation.drift import Drift
from rpstream.monitor.expectation.long_memory import LongMemory
from rpstream.monitor.expectation.residuals import Tracks
from rpstream.monitor.expectation.sample import Queue, Sample
from rpstream.monitor.intake.repeats import Repeats
from rpstream.monitor.stored.codecs import BOOL, FLOAT, INT, JSON, TEXT, Many, Maybe, Pairs, Record, Row
from rpstream.monitor.verdict import Outcome


def _maxima(axes: str) -> Record:
    return Record(BlockMaxima, "blocks", past=f"f4 blocks {axes}", present=f"f4 {axes}", length=INT, filled=INT)


_QUEUE = Record(Queue, numbers="i8 queued", rows="f4 queued d", standing="i8 queued", cursor="i8 1")
_TRACKS = Record(
    Tracks,
    statistics="f4 4 d",
    series="f4 14 d",
    limits="f4 4 d",
    alarmed="? d",
    excursions="f8 17 d",
    recent="f4 64 d",
    since="i8 1",
    gap="f4 16",
    novelty="f4 3",
)
LONG_MEMORY = Record(
    LongMemory,
    origin="f8 d",
    unit="f8 d",
    sample=Record(Sample, rows="f4 old d", queue=_QUEUE, count=INT),
    counters="? d",
    maxima=_maxima("4 d"),
    most_novel=_maxima("1 1"),
    tracks=_TRACKS,
    seen=INT,
    next_fit=INT,
    other_level="f4 d",
    fixed=BOOL,
    unflagged=INT,
    drift=Maybe(Record(Drift, centre="f4 d", gain="f4 d", loadings="f4 d drifting", noise="f4 d", due="f4 d")),
)
_CYCLE = Record(
    Cycle,
    "hours",
    seconds=INT,
    turns_needed=INT,
    means="f4 hours d",
    errors="f4 hours d",
    visits="f4 hours d",
    maxima=_maxima("1 d"),
    pooled="f4 d",
    limits="f4 d",
    last="f4 d",
    calm="f4 d",
    sums="f8 2 d",
    slot=INT,
)
_MEMBER = Record(
    Member, peak=JSON, told_size=FLOAT, told_row=INT, urgency=INT, ended_row=INT, band=Maybe(Row(INT, INT))
)
_ALARM = Record(
    Alarm,
    standing=Many(Row(TEXT, INT)),
    members=Pairs(INT, _MEMBER),
    reasons=Many(TEXT),
    number=INT,
    first_row=INT,
    joined_row=INT,
    paged_row=INT,
    peak=FLOAT,
    peak_row=INT,
    escalations=INT,
    cause=TEXT,
    ended_row=INT,
    chatters=BOOL,
    raised=BOOL,
    due_row=Maybe(INT),
)
_RUNS = Record(
    OutlierRuns, deviations="f4 d", maxima=_maxima("1 1"), level=FLOAT, calm=INT, age=INT, usual=FLOAT, channel=INT
)
_OUTCOME = Record(Outcome, scores="f8 1", codes="i8 1 4", deviations="f4 1 d", expected="f4 1 d")
_TOPS = Record(Tops, top="f8 d", second="f8 d", at_top="i8 d", at_second="i8 d", last_at_top="i8 d")
REPEATS = Record(Repeats, last="f8 d", counts="i8 5", outcome=Maybe(_OUTCOME), settled=BOOL)
CLIPPED = Record(ClipWatch, tops=_TOPS, told=INT, calm=INT)
WATCHES = Record(
    Watches,
    repeats=REPEATS,
    flat=Record(flat.FlatWatch, state="f8 9 d"),
    clipped=CLIPPED,
    runs=_RUNS,
    alarm=_ALARM,
    codes=Pairs(INT, Record(Codes, known=Many(FLOAT), new=Many(FLOAT))),
    calendar=Maybe(Record(Calendar, cycles=Many(_CYCLE), shift=INT, shifted_at=FLOAT, shift_before=INT)),
)
