"""The paper's search: the partition of least total AIC, and the rivals that it must beat.

It is slower than matching a packet's shape, but it fits a drop together with the onset.
"""

import math
from dataclasses import replace

import numpy as np

from .._utils.typing import Floats
from ._bursts import Burst, disjoint, record_bursts
from ._channel import Channel
from ._drops import Drop, overlapping, refit_drops, shifted, total
from ._model import NOISE, TREND, Partition, fit_background, fit_wave
from ._pick import INTERVAL_RISE, Pick
from ._search import LEAST_AFTER, LEAST_EVENT, LEAST_QUIET, Solution, WindowSearch, scan_onset

LEAST_WINDOW = 2 * (LEAST_QUIET + LEAST_EVENT)  # observations
SPARE_BURSTS = 2  # tried beyond the number of events wanted
_HOPELESS = 1 / 16  # of a kept burst's strength: a quarter of its amplitude
_CONTEXT_ROWS, _CONTEXT_PERIODS = 2000, 10  # the least on either side that gives a background
_LEAD_ROWS, _HEAD_ROWS, _HEAD_PERIODS = 600, 400, 3  # the least that an onset is sought on
_CHANCE_GAIN = 6.0  # deviance per log of the rows, above what the best two boundaries save in noise
_SUDDEN_COST = 40.0  # deviance, for the size, phase and swell of a sudden start
_BEYOND_REFIT = 10 * _SUDDEN_COST  # a deficit that no refit of a wave from rest makes up
_DOUBT_COST = 16.0  # deviance that a drop no larger than the wave must save beyond its own cost
_SHARP = 0.1  # periods; an interval this narrow has one dip
_CENTRING_ROUNDS = 3  # the centre of a likelihood usually stops moving after two
_ROUGH_ROOM = 0.4  # of a drop's length, on either side, in which its curve may be off
_ROUGH_TRENDS = range(-9, 4, 2)  # log variances tried there, over the noise's


def context(period: float) -> int:
    """Return the rows on either side of an event that its backgrounds are fitted to."""
    return max(_CONTEXT_ROWS, int(_CONTEXT_PERIODS * period))


def partition_record(channel: Channel) -> list[Pick]:
    """Search around the strongest bursts, and keep the events that gain most."""
    settings, wanted = channel.settings, channel.settings.max_events
    screened = record_bursts(channel.detrended(), settings.periods, settings.noise_floor)
    bursts = disjoint(screened, len(channel.y))
    picks: list[Pick] = []
    strengths: list[float] = []
    for burst in bursts[: wanted + SPARE_BURSTS]:
        if len(picks) >= wanted and burst.strength < _HOPELESS * strengths[wanted - 1]:
            break
        if pick := partition_burst(channel, burst, bursts, picks):
            picks.append(pick)
            strengths.append(burst.strength)
    return sorted(picks, key=lambda pick: -pick.aic_gain)[:wanted]


def partition_burst(
    channel: Channel, burst: Burst, bursts: list[Burst], picks: list[Pick]
) -> Pick | None:
    """Fit a burst with and without an event, and leave the better model's drops in `channel`."""
    if (window := _window(channel, burst, bursts, picks)) is None:
        return None
    origin, settings = window.start, channel.settings
    inside, outside = overlapping(channel.drops, origin, window.stop)
    y = channel.y[window] - total(shifted(outside, -origin), window.stop - origin)
    search, drops = WindowSearch(y, settings), shifted(inside, -origin)
    loud, first, profile = _event_in_burst(search, burst.shifted(-origin), drops)
    quiet = _without_event(search, loud, drops)
    model = loud.partition.shifted(origin)
    n_added = settings.n_parameters(model) - settings.n_parameters(Partition.quiet(model.before))
    gain = quiet.price - loud.price - 2 * n_added
    best = loud if gain > _CHANCE_GAIN * math.log(len(channel.y)) else quiet
    channel.drops = outside + shifted(best.drops, origin)
    channel.n_iter = max(channel.n_iter, loud.n_iter)
    channel.converged &= best.converged
    if best is quiet:
        return None
    profile = profile - profile.min()
    return Pick(
        model.onset, first + origin, profile, gain, model.offset, model.period, model, window
    )


def _window(channel: Channel, burst: Burst, bursts: list[Burst], picks: list[Pick]) -> slice | None:
    """Return the rows around a burst, up to any event or comparable burst."""
    first = max(burst.start - context(burst.period), 0)
    stop = min(burst.stop + context(burst.period), len(channel.y))
    fences = [
        (other.start - int(other.period), other.stop)
        for other in bursts
        if other is not burst and other.strength > math.sqrt(burst.strength)
    ]
    for start, end in fences + [(pick.onset, pick.stop) for pick in picks]:
        if end <= burst.rise:
            first = max(first, end)
        else:
            stop = min(stop, start)
    return channel.seen_within(first, stop, LEAST_WINDOW) if stop > burst.rise else None


def _event_in_burst(
    search: WindowSearch, burst: Burst, drops: list[Drop]
) -> tuple[Solution, int, Floats]:
    """Return the event, a row, and the deviance of an onset at that row and at each later one.

    The onset is sought on the rows near it. What the wave does many periods later says nothing
    about its start, and would make the pick depend on where the record ends.
    """
    first = max(burst.start - max(_LEAD_ROWS, int(_HEAD_PERIODS * burst.period)), 0)
    stop = burst.rise + max(_HEAD_ROWS, int(_HEAD_PERIODS * burst.period))
    near, far = overlapping(drops, first, stop)
    later, far = overlapping(far, burst.start, burst.stop)
    far += [drop for drop in later if drop.dwarfs(search.detrended(drops))]  # the rest are swings
    for span in (drop.span(len(search.y)) for drop in near):
        first, stop = min(first, span.start), max(stop, span.stop)
    head = WindowSearch(search.detrended(far)[first:stop], search.settings)
    found = _with_or_without_drops(head, burst.shifted(-first), shifted(near, -first))
    partition, profile = _final_pick(head, found)
    partition = partition.shifted(first)
    if partition.offset > stop - LEAST_AFTER:
        tail = search.detrended(near + far)[max(burst.stop, stop) :]
        partition = replace(partition, after=search.fit_after(tail, partition.before))
    found = replace(found, partition=partition, drops=far + shifted(found.drops, first))
    whole = search.complete(found, search.settings.max_iter)
    return replace(whole, n_iter=found.n_iter), first + LEAST_QUIET, profile


def _without_event(search: WindowSearch, loud: Solution, drops: list[Drop]) -> Solution:
    """Return the best rival to `loud` that has no wave. `drops` are as before its search."""
    fit, event = fit_background(search.detrended(drops), search.settings), loud.partition
    steady = min(
        (search.priced(Partition.quiet(fit.x), steps) for steps in (drops, loud.drops)),
        key=lambda rival: rival.price,
    )
    changed = event.without_wave(event.onset, event.offset, event.before[TREND])
    rivals = [steady, search.priced(changed, loud.drops)]
    for drop in overlapping(steady.drops, event.onset, event.offset)[0]:
        rivals.append(_rough_drop(search, event, drop, steady.drops))
    return replace(min(rivals, key=lambda rival: rival.price), converged=fit.converged)


def _rough_drop(search: WindowSearch, event: Partition, drop: Drop, drops: list[Drop]) -> Solution:
    """Explain an event as a drop that its fitted curve does not quite follow."""
    room, y = _ROUGH_ROOM * (drop.end - drop.start), search.detrended(drops)
    ends = max(int(drop.start - room), 0), min(int(drop.end + room) + 1, len(y))
    models = [event.without_wave(*ends, event.before[NOISE] + up) for up in _ROUGH_TRENDS]
    model = min(models, key=lambda model: model.deviance(y))
    return search.priced(model, refit_drops(search.y, drops, model, reshape=True))


def _with_or_without_drops(search: WindowSearch, burst: Burst, drops: list[Drop]) -> Solution:
    """Search with all drops, and again without those that could be the wave's own swings."""
    found = search.from_burst(burst, drops)
    rest = search.detrended(found.drops)
    certain = [drop for drop in found.drops if drop.dwarfs(rest)]
    if len(certain) == len(found.drops):
        return found
    rival = search.from_burst(burst, certain)
    return rival if rival.price < found.price + _DOUBT_COST else found


def _final_pick(search: WindowSearch, found: Solution) -> tuple[Partition, Floats]:
    """Prefer a wave that grows from rest, unless a sudden start clearly fits better."""
    model, y = found.partition, search.detrended(found.drops)
    sudden = search.scan_starts(model, found.drops)[1].min(axis=0)
    least = sudden.min()
    if scan_onset(y, model.from_rest()).min() > least + _BEYOND_REFIT:
        return model, sudden
    fresh = search.first_guess(y, model.onset, model.offset, model.period).wave
    starts = model.from_rest(), replace(model, wave=fresh).from_rest()
    fit = min((fit_wave(y, start, search.settings) for start in starts), key=lambda fit: fit.value)
    from_rest = replace(model, wave=fit.x)
    gradual = scan_onset(y, from_rest)
    profile = np.minimum(gradual - gradual.min(), sudden - least)
    sharp = np.ptp(np.flatnonzero(profile < INTERVAL_RISE)) < _SHARP * from_rest.period
    if sharp or gradual.min() > least + _SUDDEN_COST:
        return model, sudden
    onset, plain = _centre_of_likelihood(
        WindowSearch(y, replace(search.settings, ar_order=0)), from_rest
    )
    return replace(from_rest, onset=onset), np.minimum(profile, plain - plain.min())


def _centre_of_likelihood(search: WindowSearch, model: Partition) -> tuple[int, Floats]:
    """Place a gradual onset with the oscillator alone, and return its profile too.

    That profile is broad, and its minimum hops between dips of nearly equal depth as the AR part
    and the oscillator trade roles. Without the AR part, its centre holds still.
    """
    y, onset = search.y, model.onset
    for _ in range(_CENTRING_ROUNDS):
        guess = search.first_guess(y, onset, model.offset, model.period).from_rest()
        deviance = scan_onset(y, replace(guess, wave=fit_wave(y, guess, search.settings).x))
        centre = np.average(
            np.arange(len(deviance)), weights=np.exp((deviance.min() - deviance) / 2)
        )
        last, onset = onset, LEAST_QUIET + round(centre)
        if abs(onset - last) <= 1:
            break
    return onset, deviance
