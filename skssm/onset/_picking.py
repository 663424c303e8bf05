"""From channels to their shared onsets, before any wave is fitted."""

import math
from typing import NamedTuple

import numpy as np

from .._utils.typing import Floats
from ._arrival import LEAST_TRACE, find_arrivals
from ._bursts import Burst, disjoint, local_bursts, outgrows
from ._channel import Channel
from ._drops import Drop, overlapping
from ._head import Head, head_of
from ._locate import LEAST_WINDOW, SPARE_BURSTS, partition_burst, partition_record
from ._model import Settings
from ._packet import centre_of_likelihood, match_packet, refit_gain
from ._pick import Pick

_RIVAL_STRENGTH = 1 / 3  # of a kept burst's, above which another may yet gain more
_LEAST_LEAD = 4.0  # periods of background that are fitted, even if they hold an earlier burst
_OWN_SWING = 2.0  # times the swing around it, up to which a drop may be a part of the packet

# What a faint burst must show.
_SURE = 2.0  # times the strength of chance, which no scale of a narrow-band noise reaches
_FAINT_GAIN = 6.0  # deviance per log of the rows, that a burst must save if chance could explain it
_FAINT_LEAD = 2.0  # periods of background; fewer cannot show that a wave is new
_REFIT_SHARE = 1 / 2  # of what refitting the background saves, which follows a true packet too


class Search(NamedTuple):
    """Channels, their onsets in order of time, and the warnings that the data call for."""

    channels: list[Channel]
    picks: list[Pick]
    doubts: list[str]


def search(values: Floats, settings: Settings) -> Search:
    """Find the onsets that the columns of `values` share."""
    found = _search([Channel(column, settings) for column in values.T], settings)
    if found.picks or not (padding := max(channel.padding for channel in found.channels)):
        return found
    calm = _search([Channel(column, settings, trust_calm=True) for column in values.T], settings)
    if not calm.picks:
        return found
    calm.doubts.append(
        f"X is constant for its first {padding} steps, which were taken for the background of a "
        "noise-free event. If they are padding, there is no event: replace them with NaN."
    )
    return calm


def _search(channels: list[Channel], settings: Settings) -> Search:
    doubts: list[str] = []
    n_seen = max(np.count_nonzero(~np.isnan(channel.y)) for channel in channels)
    if n_seen < (least := LEAST_TRACE if settings.seismic else LEAST_WINDOW):
        if n_seen > 1:  # an empty channel has its own warning
            doubts.append(
                f"X is too short to show an onset, which takes {least} values. Pass a longer "
                "record, with quiet rows before the event."
            )
        return Search(channels, [], doubts)
    if settings.seismic:
        picks = find_arrivals(np.array([channel.y for channel in channels]), settings.max_events)
        if picks and picks[0].is_hidden:
            hidden = picks.pop()
            doubts.append(
                f"An arrival near step {hidden.onset} seems hidden under louder, steady noise "
                "such as a hum, and is not reported. Take that noise out with a causal filter."
            )
    elif settings.partitions and len(channels) == 1:
        picks = partition_record(channels[0])
    else:
        picks = _find_packets(channels, settings, doubts)
    if not (picks or settings.seismic) and outgrows(settings.periods, len(channels[0].y)):
        doubts.append(
            "X is too short to show an onset at any period in period_range. Pass a record of at "
            "least ten periods, or check the unit of period_range."
        )
    return Search(channels, sorted(picks, key=lambda pick: pick.onset), doubts)


def _find_packets(channels: list[Channel], settings: Settings, doubts: list[str]) -> list[Pick]:
    """Place the onsets of the strongest bursts in any channel, and keep those that gain most."""
    owners = {
        burst: channel
        for channel in channels
        for burst in local_bursts(
            channel.detrended(), settings.periods, channel.settings.noise_floor
        )
    }
    n_rows, wanted = len(channels[0].y), settings.max_events
    bursts, n_values = disjoint(owners, n_rows), n_rows * len(channels)
    picks: list[Pick] = []
    strengths: list[float] = []
    for burst in bursts[: wanted + SPARE_BURSTS]:
        if len(picks) >= wanted and burst.strength < _RIVAL_STRENGTH * strengths[wanted - 1]:
            break
        if head := _head(owners[burst], burst, bursts):
            least = _least_gain(owners[burst], burst, head, len(channels))
            if pick := _place(channels, burst, bursts, head, least):
                picks.append(pick)
                strengths.append(burst.strength)
        elif burst.over_chance(n_values) > 1 and not picks:
            doubts.append(
                "The strongest wave in X is under way when the data begin, so it has no onset to "
                "find. Pass a record that starts earlier."
            )
    return sorted(picks, key=lambda pick: -pick.aic_gain)[:wanted]


def _head(channel: Channel, burst: Burst, bursts: list[Burst]) -> Head | None:
    """Lay out the rows around a burst, clear of earlier ones if that leaves a few quiet periods."""
    if burst.start < 0:
        return None
    room = max(_LEAST_LEAD * burst.period, LEAST_WINDOW)
    free = max((other.stop for other in bursts if other.stop <= burst.start), default=0)
    free = max(min(free, int(burst.start - room)), 0)
    y = channel.detrended(_apart_from(burst, channel))
    return head_of(y, burst, free, channel.settings.periods)


def _least_gain(channel: Channel, burst: Burst, head: Head, n_channels: int) -> float:
    """Return the deviance that a packet must save, not to be a swell of stationary noise."""
    n_values = len(channel.y) * n_channels
    if (excess := burst.over_chance(n_values)) > _SURE:
        return 0.0
    if head.first - head.lead < _FAINT_LEAD * head.period:
        return math.inf
    least = 0.0 if excess > 1 else _FAINT_GAIN * math.log(n_values) * n_channels
    y = channel.detrended(_apart_from(burst, channel))
    return max(least, _REFIT_SHARE * refit_gain(y, head, channel.settings.noise_floor))


def _apart_from(burst: Burst, channel: Channel) -> list[Drop]:
    """Return the channel's drops, less those in the burst that may be its own swings or bay."""
    inside, outside = overlapping(channel.drops, burst.start - burst.period, burst.stop)
    rest = channel.detrended() if inside else channel.y
    return outside + [drop for drop in inside if drop.dwarfs(rest, _OWN_SWING)]


def _place(
    channels: list[Channel], burst: Burst, bursts: list[Burst], head: Head, least_gain: float
) -> Pick | None:
    """Add up the channels' evidence. Where a drop is in the way, it is fitted with the onset."""
    onsets = np.arange(head.first, head.last + 1)
    profile, gain, matched = np.zeros(len(onsets)), 0.0, []
    for channel in channels:
        drops = _apart_from(burst, channel)
        if channel.settings.partitions or overlapping(drops, head.first, head.stop)[0]:
            pick = partition_burst(channel, burst, bursts, [])
            if len(channels) == 1:
                return pick
            if pick:
                rows = pick.first + np.arange(len(pick.profile))
                profile, gain = (
                    profile + np.interp(onsets, rows, pick.profile),
                    gain + pick.aic_gain,
                )
        else:
            floor = channel.settings.noise_floor
            deviance, saved = match_packet(channel.detrended(drops), head, floor)
            profile, gain = profile + deviance, gain + max(saved, 0)
            matched.append((channel, drops))
    if not gain > least_gain:
        return None
    for channel, drops in matched:
        channel.drops = drops
    onset = head.first + centre_of_likelihood(profile)
    stop = max(burst.stop, head.last + 1)
    return Pick(onset, head.first, profile - profile.min(), gain, stop, head.period)
