"""How often each event happens in the scenes of real devices. A recipe sets these in its `[shares]` table."""

from dataclasses import dataclass

from diffaec.storage.settings import bounded, check_fields


def _share(default: float) -> float:
    return bounded(default, 0, 1)


@dataclass(frozen=True)
class Shares:
    """The defaults give the `wild` scenes. An event whose share is 0 by default draws no random numbers while it is."""

    headsets_at_once: float = _share(0.5)  # of the calls without echo, those in which both ends start at once
    others_at_once: float = _share(0.09)
    reply_delays: float = _share(0.14)
    holes: float = _share(0.11)
    sung_far_ends: float = _share(0.03)
    rough_echoes: float = _share(0.0)
    harmless_noise: float = _share(0.0)  # noise that counts as the talker's, in amplitude under the talker
    harmless_without_echo: float = _share(0.0)  # likewise in the calls without echo
    rumble_kept: float = _share(1.0)  # of the talker's amplitude under 70 Hz; the rest counts as noise

    far_only: float = _share(0.13)
    near_only: float = _share(0.05)
    without_echo: float = _share(0.15)  # those with the near end only, and headsets
    interruptions: float = _share(0.18)
    plain_devices: float = _share(0.38)
    quiet_rooms: float = _share(0.3)
    wordless_talkers: float = _share(0.13)
    musical_far_ends: float = _share(0.13)
    long_delays: float = _share(0.06)
    wandering_delays: float = _share(0.2)
    sidetone: float = _share(0.25)  # of the calls without echo

    # Of the devices that are not plain.
    compressing_loudspeakers: float = _share(0.3)
    saturating_loudspeakers: float = _share(0.5)
    moving_echoes: float = _share(0.4)
    path_changes: float = _share(0.12)
    own_processing: float = _share(0.25)
    automatic_gain: float = _share(0.1)
    carried_devices: float = _share(0.0)
    distortion_bursts: float = _share(0.0)

    aliasing: float = _share(0.0)
    thin_loudspeakers: float = _share(0.0)
    faint_echoes: float = _share(0.0)
    loud_echoes: float = _share(0.0)
    long_rooms: float = _share(0.0)
    second_loudspeakers: float = _share(0.0)
    muted_microphones: float = _share(0.0)
    played_back: float = _share(0.0)  # the loudspeaker plays the result, as in a microphone test
    late_talkers: float = _share(0.0)  # the far end is alone for about half of the scene
    late_far_ends: float = _share(0.0)  # likewise the talker
    clean_talkers: float = _share(0.0)  # of the calls without echo, those with next to no noise
    busy_rooms: float = _share(0.0)  # a crowd, music or a machine behind the talker
    noisy_references: float = _share(0.0)  # the far end has loud noise that was never played
    narrow_bands: float = _share(0.0)  # the whole call has passed a low-pass, as at a lower sample rate
    ringing_tones: float = _share(0.03)  # before the far end answers
    virtual_bass: float = _share(0.0)  # the loudspeaker's driver swaps the bass for overtones of it
    early_echoes: float = _share(0.0)  # a softer echo comes up to 60 ms before the main one
    distant_talkers: float = _share(0.0)  # with more reverberation than direct sound
    noisy_rooms: float = _share(0.0)  # of the calls with echo, those with more noise, 3 to 33 dB under the talker
    noisy_rooms_without_echo: float = _share(0.0)  # of the others; up to 5 dB over the talker
    empty_rooms: float = _share(0.0)  # of the calls without echo, those in which nobody talks at the near end

    def __post_init__(self) -> None:
        check_fields(self)


HARD = Shares(0.75, 0.12, 0.2, 0.14, 0.09, 0.2)
