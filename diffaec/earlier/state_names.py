"""The names that the device canceller's state had in the streams, checkpoints and exports of earlier releases."""

from collections.abc import Iterable

# How a name began, and how it begins now. The first that fits counts.
BEGINNINGS = {
    "parts.overload.": "inputs.overload.",
    "parts.dc_blocker.": "inputs.offset.",
    "delay.shapes.": "alignment.envelopes.",
    "played": "alignment.envelopes.played",
    "delay.reverse.": "alignment.sidetone.",
    "delay.": "alignment.delay.",
    "parts.stereo": "alignment.side",
    "parts.second_echo.": "adaptive.second_echo.",
    "parts.noisy_mute.": "adaptive.mute.",
    "postfilter.network": "network",
    "postfilter.hidden.": "network.grus.",
    "postfilter.memory": "network.memory",
    "postfilter.": "observed.",
    "holes.": "observed.holes.",
    "leakage.": "observed.leakage.",
    "floor.": "observed.floor.",
    "overlap": "result.overlap",
    "replies.": "result.replies.",
    "parts.two_results.": "result.two_results.",
    "seeds": "result.added_noise.seeds",
    "talker": "result.added_noise.talker",
}


def present_names(names: Iterable[str], prefix: str = "") -> dict[str, str]:
    """Today's name for each of `names`, among which those of one state begin with `prefix`."""
    found = {name: name for name in names}
    if f"{prefix}delay.peak" in found:  # no other state has it
        for name in found:
            if old := next((old for old in BEGINNINGS if name.startswith(prefix + old)), None):
                found[name] = prefix + BEGINNINGS[old] + name.removeprefix(prefix + old)
    return found
