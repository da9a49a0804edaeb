"""Column names that break a tie. Structure decides first, because these words change with vendor and language."""

import re


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


_UNIT = r"(?:[ _/]*[(\[].*|[ _/]+(?:s|ms|us|ns|sec|secs|seconds|min|minutes|h|hours|d|days|utc|local|ts|stamp))?"

# For `fullmatch`.
TIME = _words(
    r"(?:t|ts|x_value|(?:date[ _/]?|(?:elapsed|rel(?:ative)?|unix|epoch|local|utc)[ _]?)?time(?:[ _]?stamp)?|date|epoch"
    r"|elapsed|seconds|millis|zeit(?:stempel)?|datum|uhrzeit|temps|heure|tiempo|fecha|hora|tempo|tijd|tid|czas|aika"
    rf"|время|дата|时间|時間|時刻|日時){_UNIT}"
)
TIME_PARTS = {
    part: _words(rf"(?:{names})(?:_rtm|[ _]?\(?utc\)?)?")
    for part, names in {
        "year": r"year|yr|yy|yyyy|jahr|ann[ée]e|año",
        "month": r"month|mon?|mm|monat|mois|mes",
        "day": r"day|dd|dy|tag|jour|d[ií]a",
        "day of year": r"doy|day(?:[ _]?of[ _]?year)?|j(?:ulian)?[ _]?day",
        "hour": r"hour|hr|hh|stunde|heure|hora",
        "hhmm": r"hh:?mm|h(?:ou)?r[ _/]?min(?:ute)?",
        "minute": r"minute|min|mn|mm|minuto",
        "second": r"seconds?|sec|ss|sekunde|seconde|segundo",
        "millisecond": r"millitm|millisec(?:ond)?",
    }.items()
}
ANY_TIME_PART = _words("|".join(names.pattern for names in TIME_PARTS.values()))
DOUBTFUL_TIME_PART = _words(r"(?!day|doy).{2,3}|seconds")
COUNTER = _words(
    r"|#|n|i|(?:(?:record|rec|row|line|sample|scan|frame|spectrum|obs(?:ervation)?|seq(?:uence)?|run|step)[ _]?)?"
    r"(?:no\.?|nr\.?|num(?:ber)?|#|id|index|idx)?|counter|unnamed: 0|__index_level_\d+__|nummer|probe"
)
LABEL = _words(
    r"(?:(?:sample|batch|lot|part|scan|spectrum|record|run|wafer|serial)[ _]?)?(?:id|name|label)|__index_level_\d+__"
)
REMARK = _words(r"comments?|notes?|remarks?|kommentar|bemerkung|commentaire")
EVENT = _words(
    r"(?:[^(\[]*[ _])?(?:events?|alarms?|markers?|annotations?|messages?|attached|detached|connected|stopped|started"
    r"|end of file|(?:bad|good|low) battery|button (?:up|down)|ereignis(?:se)?|meldung)(?: ?\(.*)?"
)
AXIS = _words(r"x?_?axis\w*|wn|wavs?|waves?|shifts?|freq\w*|energy|channels?|ppm")
TAG = _words(
    r"(?:(?:pi|opc|data|source)[ _]?)?(?:tags?|var(?:iable)?|_?field|entity|statistic|metric|param(?:eter)?|signal"
    r"|point|item|node|channel|sensor|topic|path|attribute|datapoint|messstelle|messpunkt|kanal"
    r"|value(?=[ _]?(?:id|name)))(?:[ _]?(?:name|id|index|path|key|no|number))?|ip_tagname|metadata_id"
)
DEVICE = _words(
    r"(?:device|host|machine|asset|station|site|location|room|equipment|meter|_measurement|gerät|anlage)"
    r"(?:[ _]?(?:name|id|no))?"
)
ANY_NAME = _words(r"name|id|key|source|series|measurement|quantity|type|nom|nombre|bezeichnung")
UNITS = _words(r"(?:eng(?:ineering)?[ _]?)?units?(?:_of_measurement)?|uom|einheit")
ABOUT_A_TAG = _words(rf"{UNITS.pattern}|descript\w*|comments?|remarks?")
TYPED_VALUE = _words(r"(?:int(?:eger)?|long|float|real|double|dbl|bool(?:ean)?|num(?:eric)?)[ _]?v(?:al(?:ue)?)?")
VALUE = [  # the likeliest first
    _words(
        r"(?:_|var|tag[ _]?|ip_(?:trend_|input_)?|process[ _]?)?val(?:ue)?(?: ?[(\[].*)?|(?:mess)?wert|valeur|valore?"
    ),
    TYPED_VALUE,
    _words(r"reading|state|pv|v"),
]
QUALITY = [
    _words(r"opc[ _]?quality"),
    _words(
        r"(?:data[ _]?|tag[ _]?)?(?:quality|qualit[äé]t?|validity|integrity)(?:[ _]?(?:code|flag))?|ip_trend_qstatus|q"
    ),
    _words(r"(?:is[ _]?)?(?:good|valid|questionable|bad)|status[ _]?code"),
    _words(r"status|flags?"),
]
UNIT = _words(
    r"[(\[].*[)\]]|-|%\w*|°.?|deg\w*|[numµμkMh]?(?:m|s|g|l|v|a|w|hz|pa|bar|mol)(?:/\w+)*|k|c|f|min|h|sec|rpm|pp[mb]|psi"
    r"|counts?|a\.?u\.?|cm-1|1/cm|volts?|units?|ts|rn|smp|avg|tot|std|max"
)
TOTAL = _words(r"(?:grand )?(?:totals?|sum|summe|gesamt|average|mean|mittelwert|moyenne|std\.? ?dev\.?)[.:]?")

# For `search`.
TIME_WORD = _words(r"time|stamp|date|zeit|changed|updated|(?<![a-z])ts$")
SPECTRAL_AXIS = _words(
    r"^wave(?:$|\s*[(\[])|wave[ _]?(?:length|number)|lambda|λ|wellen(?:l|z)|d.ond[ea]|de onda|golflengte|raman"
    r"|^wl\b|m/z|2.?theta|(?<![a-z])nm(?![a-z/])|cm\^?-1|1/cm|cm⁻¹|波长|波長|波数|длина волны"
)
PIXEL = _words(r"^(?:pixel|pix\b|px\b)")
DARK = _words(r"dark|dunkel|obscur|oscur|donker")
REFERENCE = _words(r"^ref(?:\b|er)|^réf|^white|^blank|^background")
RAW = _words(r"^raw|^roh|^sample\b|^scope")
PROCESSED = _words(r"processed|corrected|subtracted|absor|transmi|refle[ckx]|irradiance|extin[ck]")
