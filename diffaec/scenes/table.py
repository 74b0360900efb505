"""Every effect in the scenes of devices, and the presets. docs/scenes.md says what each effect does.

A new effect is a function from a `Draft` and a signal to the changed signal, and a row here. With a share of 0 it
draws no random numbers, so that every seed gives the scenes that it gave.
"""

from collections.abc import Mapping

from diffaec.scenes import effects, mishaps, sounds
from diffaec.scenes.draft import Effect
from diffaec.storage.settings import check_keys

# The shares are those of the preset `wild`. The rows of one place apply in this order.
EFFECTS = {
    "far_only": Effect(0.13),
    "near_only": Effect(0.05),
    "without_echo": Effect(0.15),
    "headsets_at_once": Effect(0.5, among=lambda it: it.echoless),
    "others_at_once": Effect(0.09, among=lambda it: not it.echoless),
    "interruptions": Effect(0.18, among=lambda it: not it.echoless),
    "plain_devices": Effect(0.38),
    "played_back": Effect(0, among=lambda it: not (it.far_only or it.echoless or it.interrupts)),
    "empty_rooms": Effect(0, among=lambda it: it.echoless),
    "other_voices": Effect(0.6),
    # The talker
    "wordless_talkers": Effect(0.13, "near voice", sounds.wordless),
    "late_talkers": Effect(0, "near gate", sounds.late_start, lambda it: not (it.at_once or it.interrupts)),
    "distant_talkers": Effect(0, "talker", mishaps.far_from_the_microphone),
    # The far end
    "sung_far_ends": Effect(0.03, "far voice", sounds.wordless),
    "late_far_ends": Effect(0, "far gate", sounds.late_start, lambda it: not it.at_once),
    "musical_far_ends": Effect(0.13, "far end", sounds.play_music, lambda it: bool(it.sounds.music)),
    "noisy_far_ends": Effect(0.25, "far end", sounds.add_far_noise),
    "far_ends_of_noise": Effect(0.04, "far end", sounds.play_noise),
    "ringing_tones": Effect(0.03, "far end", sounds.ring_first),
    "reply_delays": Effect(0.14, "far end", mishaps.rebuffer),
    # The echo
    "delay_jumps": Effect(0.15, "delay", mishaps.jump),
    "delay_slips": Effect(0.12, "delay", mishaps.slip),
    "long_delays": Effect(0.06, "delay", mishaps.long_delay),
    "virtual_bass": Effect(0, "loudspeaker", effects.virtual_bass),
    "compressing_loudspeakers": Effect(0.3, "loudspeaker", effects.compress, lambda it: not it.plain),
    "saturating_loudspeakers": Effect(0.5, "loudspeaker", effects.saturate, lambda it: not it.plain),
    "saturating_plain_devices": Effect(0.2, "loudspeaker", effects.saturate, lambda it: it.plain),
    "distortion_bursts": Effect(0, "loudspeaker", effects.burst, lambda it: not it.plain),
    "early_echoes": Effect(0, "echo path", mishaps.softer_echo_first),
    "thin_loudspeakers": Effect(0, "echo path", effects.thin),
    "long_rooms": Effect(0, "echo path", mishaps.long_room),
    "second_loudspeakers": Effect(0, "echo path", mishaps.second_loudspeaker),
    "carried_devices": Effect(0, "echo path", effects.carry_about, lambda it: not it.plain),
    "aliasing": Effect(0, "echo path", effects.alias),
    "moving_echoes": Effect(0.4, "echo path", mishaps.move, lambda it: not it.plain),
    "path_changes": Effect(0.12, "echo path", mishaps.change_path, lambda it: not it.plain),
    "volume_changes": Effect(0.1, "echo path", mishaps.change_volume),
    "muted_loudspeakers": Effect(0.06, "echo path", mishaps.mute_loudspeaker),
    "loud_echoes": Effect(0, "echo gain", mishaps.loud, lambda it: not it.interrupts),
    "faint_echoes": Effect(0, "echo gain", mishaps.faint, lambda it: not it.interrupts),
    "clock_drift": Effect(0.35, "echo", mishaps.drift),
    "rough_echoes": Effect(0, "echo", mishaps.rattle, lambda it: not it.plain),
    "wandering_delays": Effect(0.2, "echo", mishaps.stretch_time, lambda it: not it.interrupts),
    # The noise
    "noisy_microphones": Effect(0.84, "steady noise", sounds.add_microphone_noise),
    "fluctuating_noise": Effect(0.3, "steady noise", mishaps.fluctuate),
    "quiet_rooms": Effect(0.3, "steady noise", mishaps.quieten),
    "handling": Effect(0.1, "noise", sounds.add_handling, lambda it: not (it.plain or it.far_only)),
    "handling_far_only": Effect(0.5, "noise", sounds.add_handling, lambda it: it.far_only and not it.plain),
    "busy_rooms": Effect(0, "noise", sounds.add_background),
    "noisy_rooms": Effect(0, "noise", sounds.add_din, lambda it: not it.echoless),
    "noisy_rooms_without_echo": Effect(0, "noise", sounds.add_din, lambda it: it.echoless),
    "clean_talkers": Effect(0, "noise", mishaps.all_but_silence, lambda it: it.echoless),
    # The device's input
    "own_processing": Effect(0.25, "call", mishaps.process, lambda it: not it.plain),
    "automatic_gain": Effect(0.1, "call", mishaps.automatic_gain, lambda it: not it.plain),
    "sidetone": Effect(0.25, "call", mishaps.return_talker, lambda it: it.echoless),
    "sidetone_with_echo": Effect(0.02, "call", mishaps.return_talker, lambda it: not it.echoless),
    "narrow_bands": Effect(0, "call", mishaps.narrow_band),
    "hissing_references": Effect(0.6, "reference", sounds.add_hiss),
    "clicking_references": Effect(0.04, "reference", sounds.add_handling),
    "noisy_references": Effect(0, "reference", sounds.add_loud_noise),
    "holes": Effect(0.11, "reference", mishaps.lose_packets),
    "gain_steps": Effect(0.1, "gain", mishaps.step_gain),
    "wandering_gains": Effect(0.12, "gain", mishaps.wander_gain),
    "noise_gates": Effect(0.1, "gain", mishaps.noise_gate),
    "muted_microphones": Effect(0, "recording", mishaps.mute_microphone),
    "clipping_microphones": Effect(0.14, "microphone", mishaps.clip, lambda it: not it.played_back),
}

# How each preset differs from the table.
PRESETS: dict[str, dict[str, float]] = {
    "device": {
        **dict.fromkeys(("interruptions", "other_voices", "wordless_talkers", "sung_far_ends"), 0),
        **dict.fromkeys(("far_ends_of_noise", "reply_delays", "long_delays", "wandering_delays", "holes"), 0),
        **dict.fromkeys(("noisy_microphones", "automatic_gain", "sidetone", "sidetone_with_echo"), 0),
        "far_only": 0.14,
        "near_only": 0.08,
        "without_echo": 0.22,
        "headsets_at_once": 0.33,
        "others_at_once": 0.05,
        "plain_devices": 0.25,
        "musical_far_ends": 0.07,
        "noisy_far_ends": 0.15,
        "quiet_rooms": 0.6,
        "own_processing": 0.36,
        "clicking_references": 0,
    },
    "wild": {},
    "hard": {
        "headsets_at_once": 0.75,
        "others_at_once": 0.12,
        "reply_delays": 0.2,
        "holes": 0.14,
        "sung_far_ends": 0.09,
        "rough_echoes": 0.2,
    },
}


def check_shares(shares: Mapping[str, float], known: Mapping[str, object] = EFFECTS) -> None:
    check_keys(shares, known, "shares.")
    for name, share in shares.items():
        if isinstance(share, bool) or not isinstance(share, int | float) or not 0 <= share <= 1:
            raise ValueError(f"shares.{name} must be a number from 0 to 1, got {share!r}")
