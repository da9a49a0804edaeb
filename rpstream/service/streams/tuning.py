"""Changing a running stream's options: by an operator's command, or to follow the configuration.

A monitor carries digests of what the configuration last gave it, and only an option that changes there is applied. So
an operator's own changes outlive a reload or a restart that is about something else.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from rpstream.errors import InputError
from rpstream.events.changing import channels_of
from rpstream.events.provenance import as_json
from rpstream.monitor.intake.rows import is_pattern, matching
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor
from rpstream.monitor.verdict import Channel
from rpstream.service.config.profile import Profile, digests_of, newer_digests, tuning_of

REMEDY = "`rpstream ctl reset` starts a new model with the file's options"


def note_profile(monitor: Monitor, profile: Profile) -> None:
    Internal(monitor).attachment.update(configured=dict(profile.digests), replaced=profile.tags["replaced"])


def follow_profile(
    monitor: Monitor, profile: Profile, made_with: int, special: Mapping[str, Callable[[Any], None]]
) -> tuple[list[str], str | None]:
    """Apply what can be applied. Returns the names of those options, and why any others were not.

    `special` applies each of those that are no matter for `retune`.
    """
    attachment, wanted = Internal(monitor).attachment, profile.tuning | profile.tags
    configured = newer_digests() | (attachment.get("configured") or _presumed(monitor, profile, made_with))
    attachment["configured"] = configured
    changed = [name for name, digest in profile.digests.items() if configured.get(name) != digest]
    fixed = [name for name in changed if name not in wanted]
    if "reference" in fixed and "on_shift" in changed:  # its default comes with the reference
        fixed.append("on_shift")
    applied, refusals = [], [f"a change to {', '.join(fixed)} needs a new model"] * bool(fixed)
    for name in changed:
        if name in fixed:
            continue
        try:
            special[name](wanted[name]) if name in special else monitor.retune(**{name: wanted[name]})
        except InputError as error:
            refusals.append(f"{name}: {str(error).removeprefix(f'{name}: ')}")
        else:
            configured[name] = profile.digests[name]
            applied.append(name)
    return applied, "; ".join([*refusals, REMEDY]) if refusals else None


def _presumed(monitor: Monitor, profile: Profile, made_with: int) -> dict[str, int]:
    """A version 1 store has only one fingerprint of all options. A change that no option shows is the reference's."""
    if made_with == profile.fingerprint:
        return dict(profile.digests)
    digests = profile.digests | digests_of(monitor)
    return digests | {"reference": -1} if digests == profile.digests and profile.digests["reference"] else digests


def amended(
    monitor: Monitor, exclude: list[Channel], include: list[Channel], rules: dict[str, dict[str, Any]], drop: bool
) -> dict[str, Any]:
    """The `exclude` and `rules` for `Monitor.retune` that add these to the monitor's own."""
    inside, changes = Internal(monitor), dict[str, Any]()
    if exclude or include:
        known = channels_of(monitor)
        given = [*inside.options.exclude, *exclude]
        places = set(matching(given, known, "exclude")).difference(matching(include, known, "include"))
        patterns = [item for item in given if is_pattern(item, known) and places.issuperset(matching([item], known))]
        named = sorted(places.difference(matching(patterns, known)))
        changes["exclude"] = [*dict.fromkeys(patterns), *(known[j] for j in named)]
    if rules or drop:
        kept = {} if drop else inside.options.rules
        changes["rules"] = kept | {key: kept.get(key, {}) | rule for key, rule in rules.items()}
    return changes


def shown(monitor: Monitor) -> dict[str, Any]:
    """The options that can be changed in place, as JSON."""
    return dict(as_json(tuning_of(monitor)))


def old_and_new(before: dict[str, Any], monitor: Monitor, names: Collection[str]) -> dict[str, Any]:
    """For the journal. `before` is from `shown`."""
    return {
        side: {name: values[name] for name in names if name in values}
        for side, values in (("old", before), ("new", shown(monitor)))
    }
