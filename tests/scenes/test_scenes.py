import shutil

import numpy as np
import pytest
import soundfile
import torch

from diffaec import metrics
from diffaec.corpora.clean_speech import without_noise
from diffaec.corpora.corpus import Corpus, Folders, Recordings, Rooms, find_split, reverberation_time
from diffaec.scenes import effects, own_processing
from diffaec.scenes.device_scenes import DeviceScenes
from diffaec.scenes.mixing import Dice, convolve, resample, varied_excerpts
from diffaec.scenes.paper_scenes import PaperScenes, VariedPaperScenes
from diffaec.scenes.wild_scenes import HARD, Shares, WildScenes
from diffaec.training.feed import Feed
from diffaec.training.recipe import Recipe
from tests.helpers import RATE, agreement, demo_call, loss_db, room


@pytest.fixture(scope="module")
def corpus(data):
    return Corpus(Folders.under(data), "train")


@pytest.mark.parametrize(
    "source",
    [
        PaperScenes,
        lambda corpus: PaperScenes(corpus, True, 0.5),
        VariedPaperScenes,
        DeviceScenes,
        WildScenes,
        lambda corpus: WildScenes(corpus, HARD),
    ],
)
def test_scenes_repeat_from_a_seed_and_are_the_sum_of_their_parts(corpus, source):
    first, again, other = (source(corpus)(Dice([seed], 12, 20000)) for seed in (1, 1, 2))
    assert all(map(torch.equal, first, again))
    assert not torch.equal(first.mic, other.mic)
    assert agreement(first.mic, first.near + first.echo + first.noise) > 110


def test_paper_scenes_have_the_papers_ratios_and_a_path_change(corpus):
    scenes, change = PaperScenes(corpus).with_change_times(Dice([0], 6, 16 * RATE))
    assert metrics.erle(scenes.near, scenes.echo).abs().max() <= 10
    assert ((metrics.erle(scenes.echo, scenes.noise) - 32.5).abs() < 2.6).all()
    assert ((change >= 7.2) & (change <= 8.8)).all()
    echoes = [np.convolve(scenes.far[0], response)[: 16 * RATE] for response in corpus.rooms.responses]
    for part in (slice(0, 7 * RATE), slice(9 * RATE, None)):
        assert max(agreement(scenes.echo[0, part], echo[part]) for echo in echoes) > 80


def test_loose_scenes_have_single_talk_at_both_ends_and_many_levels(corpus):
    scenes = PaperScenes(corpus, loose_share=1)(Dice([0], 40, RATE))
    has_near, has_echo = scenes.near.any(-1), scenes.echo.any(-1)
    assert (has_near & ~has_echo).any()
    assert (has_echo & ~has_near).any()
    assert metrics.erle(scenes.mic, torch.ones_like(scenes.mic)).std() > 6


def test_in_varied_scenes_the_far_ends_level_does_not_give_away_the_echos(corpus):
    usual, varied = (source(corpus)(Dice([0], 40, RATE)) for source in (PaperScenes, VariedPaperScenes))
    assert metrics.erle(varied.far, varied.echo).std() > metrics.erle(usual.far, usual.echo).std() + 1
    assert metrics.erle(varied.near, varied.echo).abs().max() > 11


def test_a_devices_own_processing_weakens_the_echo_more_than_the_talker():
    dice = Dice([0], 16, 2 * RATE)
    talks = dice.time > 1
    before = dice.white() * talks, dice.white() * ~talks, 0.01 * dice.white()
    near, echo, noise = map(metrics.erle, before, own_processing.process(dice, *before))
    assert near.min() > -0.01
    assert near.median() < 1
    assert echo.mean() > 4
    assert noise.min() > 0


def test_convolution_is_the_direct_one():
    signal, response = torch.randn(2, 5000), torch.randn(2, 300)
    assert agreement(np.convolve(signal[1], response[1])[:5000], convolve(signal, response)[1]) > 100


def test_drift_slides_a_tone_by_its_parts_per_million():
    time = torch.arange(RATE).double()[None]
    slid = effects.delay_with_drift((0.5 * time).sin(), torch.tensor([[10]]), torch.tensor([[150.0]]).double())
    assert agreement((0.5 * (time * (1 - 150e-6) - 10)).sin()[:, 500:-500], slid[:, 500:-500]) > 50


def test_slowed_speech_keeps_its_top_band(tmp_path):
    (tmp_path / "train").mkdir()
    (tmp_path / "valid").mkdir()
    (tmp_path / "valid" / "unused.wav").touch()
    soundfile.write(tmp_path / "train" / "white.wav", 0.1 * np.random.default_rng(0).standard_normal(RATE), RATE)
    spectra = torch.fft.rfft(
        varied_excerpts(Dice([0], 20, 8192), Recordings(tmp_path, "train"), [0] * 20, spread_db=0)
    ).abs()
    assert (spectra[:, -200:].mean(-1) > 0.7 * spectra.mean(-1)).all()


@pytest.mark.parametrize("speed", [27, 32, 39])
def test_resampling_in_frames_leaves_no_seams(speed):
    time = torch.arange(3 * RATE).double()[None]
    faster = resample((0.7 * time).sin(), speed, 32, lambda spectra: spectra)[:, 200:-200]
    assert agreement((0.7 * speed / 32 * torch.arange(faster.shape[-1]).add(200).double()[None]).sin(), faster) > 80


def test_a_filter_and_a_noise_have_the_spectrum_that_was_asked_for():
    dice, magnitude = Dice([0], 1, 1 << 16), torch.linspace(1, 0.1, 129)[None]
    for noise in (effects.shape(dice.white(), magnitude), dice.noise(magnitude, 1 << 16)):
        found = torch.fft.rfft(noise.view(-1, 256)).abs().square().mean(0, keepdim=True).sqrt()
        assert agreement(magnitude / magnitude.norm(), found / found.norm()) > 25
    assert effects.shape(torch.eye(999)[500:501], magnitude).argmax() == 500


def test_late_talkers_start_late_and_a_played_back_talker_comes_before_the_far_end(corpus):
    calm = {"far_only": 0, "near_only": 0, "without_echo": 0, "others_at_once": 0, "interruptions": 0}
    late = WildScenes(corpus, Shares(**calm, late_talkers=1))(Dice([0], 9, 4 * RATE))
    assert metrics.erle(late.near[:, -RATE:], late.near[:, :RATE]).median() > 20
    looped = WildScenes(corpus, Shares(**calm, played_back=1))(Dice([0], 9, 4 * RATE))
    spectra = torch.fft.rfft(looped.far, 8 * RATE) * torch.fft.rfft(looped.near, 8 * RATE).conj()
    assert 0.04 <= torch.fft.irfft(spectra.sgn()).abs().argmax(-1).median() / RATE <= 0.4


def test_the_low_pass_of_a_narrow_call_is_the_same_for_all_signals_and_they_still_add_up(corpus):
    scenes = WildScenes(corpus, Shares(narrow_bands=1, busy_rooms=1))(Dice([0], 9, 2 * RATE))
    assert agreement(scenes.mic, scenes.near + scenes.echo + scenes.noise) > 100
    for seed in range(5):
        dice = Dice([seed], 1, RATE)
        powers = torch.fft.rfft(effects.narrow(dice, dice.white().expand(2, -1)) * torch.hann_window(RATE)).abs() ** 2
        assert powers[0].allclose(powers[1]) and powers[0, 7950:].mean() < 0.01 * powers[0, :3000].mean()


def test_the_sounds_of_a_busy_room_are_noise_and_no_part_of_the_target(corpus):
    quiet = {"far_only": 1, "near_only": 0, "without_echo": 0, "quiet_rooms": 1}
    calm, busy = (WildScenes(corpus, Shares(**quiet, busy_rooms=n))(Dice([0], 12, 2 * RATE)) for n in (0, 1))
    assert metrics.erle(busy.noise, busy.near).min() > 20
    assert metrics.erle(busy.noise, calm.noise).median() > 6


def test_rumble_moves_from_the_target_to_the_noise_and_the_voice_stays(corpus):
    kept, moved = (
        WildScenes(corpus, Shares(far_only=0, harmless_noise=1, rumble_kept=n))(Dice([0], 6, 2 * RATE)) for n in (1, 0)
    )
    assert agreement(kept.mic, moved.mic) > 100 and agreement(moved.mic, moved.near + moved.echo + moved.noise) > 100
    before, after = (torch.fft.rfft(scenes.near * torch.hann_window(2 * RATE)).abs() for scenes in (kept, moved))
    under_40_hz, over_110_hz = slice(80), slice(220, None)
    assert after[:, under_40_hz].norm() < 0.05 * before[:, under_40_hz].norm()
    assert agreement(before[:, over_110_hz], after[:, over_110_hz]) > 40


def test_a_recordings_own_noise_and_rumble_go_and_its_voice_stays():
    voice = np.pad(demo_call()[1][: 5 * RATE], (RATE, 0))
    noise = 0.02 * np.random.default_rng(0).standard_normal(len(voice)) + 0.2 * np.sin(np.arange(len(voice)) / 128)
    cleaned = without_noise(voice + voice.std() * noise)
    assert loss_db(voice.std() * noise[2000:14000], cleaned[2000:14000]) > 30
    assert agreement(voice, cleaned) > 25
    assert not without_noise(np.zeros(300, np.float32)).any()


def test_the_target_is_the_talker_alone_in_noisy_and_in_empty_rooms(corpus):
    noisy = {"far_only": 0, "near_only": 1, "noisy_rooms_without_echo": 1, "quiet_rooms": 1}
    empty = WildScenes(corpus, Shares(**noisy, empty_rooms=1))(Dice([0], 6, 2 * RATE))
    assert empty.noise.any(-1).all() and not empty.near.any()


def test_virtual_bass_swaps_a_low_note_for_its_overtones():
    dice = Dice([0], 4, RATE)
    played = effects.virtual_bass(dice, torch.sin(2 * torch.pi * 90 * dice.time).expand(4, -1))
    amplitudes = torch.fft.rfft(played).abs() / (RATE / 2)
    assert amplitudes[:, 90].mean() < 0.5 and amplitudes[:, 180:900:90].norm(dim=-1).mean() > 0.1


def test_t60_of_decaying_noise_is_its_decay():
    assert reverberation_time(room(0, 0.5, RATE)) == pytest.approx(0.5, rel=0.05)


def test_feed_plays_scenes_through_and_can_begin_at_any_step(corpus):
    def feed():
        return Feed(PaperScenes(corpus), Recipe(batch=3, chunk_blocks=4, scene_chunks=3), 32, [0], torch.device("cpu"))

    unbroken = feed()
    chunks = [unbroken.chunk(step) for step in range(5)]
    assert [fresh.tolist() for _, fresh in chunks[1:4]] == [
        [False, False, True],
        [False, True, False],
        [True, False, False],
    ]
    assert torch.equal(chunks[2][0].echo[0, :32], chunks[1][0].echo[0, -32:])
    assert all(map(torch.equal, chunks[4][0][:5], feed().chunk(4)[0][:5]))


def test_a_librispeech_folder_is_split_by_its_names_or_else_by_speaker(tmp_path):
    for subset, speakers in (("train-clean-100", range(10)), ("dev-clean", [20]), ("test-clean", [30])):
        for speaker, chapter in np.ndindex(len(speakers), 2):
            folder = tmp_path / subset / str(speakers[speaker]) / str(chapter)
            folder.mkdir(parents=True)
            (folder / f"{speakers[speaker]}-{chapter}-0001.flac").touch()
            (folder / f"{speakers[speaker]}-{chapter}.trans.txt").touch()

    def speakers_of(folder):
        return [
            {path.parts[-3] for group in find_split(folder, split) for path in group}
            for split in ("train", "valid", "test")
        ]

    assert speakers_of(tmp_path) == [set("0123456789"), {"20"}, {"30"}]
    train, valid, test = speakers_of(tmp_path / "train-clean-100")
    assert (len(train), len(valid), len(test), len(train | valid | test)) == (8, 1, 1, 10)


def test_a_users_rooms_may_be_stereo_late_and_at_another_rate(tmp_path):
    for seed in range(4):
        response = np.pad(room(seed, 0.9, 20000), (5000, 0))
        soundfile.write(tmp_path / f"{seed}.WAV", np.stack([response, response], -1), 48000)
    rooms = Rooms(tmp_path, "train")
    assert rooms.t60 == pytest.approx([0.3, 0.3], rel=0.1)
    assert all(np.abs(response).argmax() == 48 for response in rooms.responses)


@pytest.mark.parametrize("keep", [0, 0.001, 0.5])
def test_an_unreadable_file_is_named_before_any_scene_is_drawn(data, tmp_path, keep):
    shutil.copytree(data / "speech", tmp_path / "speech")
    path = tmp_path / "speech" / "train" / "2" / "one.flac"
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    found = Recordings(tmp_path / "speech", "train")
    assert ([error.path for error in found.skipped], len(found.groups)) == ([path], 3)
