import shutil
from unittest.mock import Mock

import numpy as np
import pytest
import soundfile
import torch

from diffaec import metrics
from diffaec.corpora.clean_speech import without_noise
from diffaec.corpora.corpus import Corpus, Folders, Recordings, Rooms, find_split, reverberation_time
from diffaec.scenes import effects, own_processing
from diffaec.scenes.device_scenes import DeviceScenes, HardScenes, WildScenes
from diffaec.scenes.mixing import Dice, convolve, resample, varied_excerpts
from diffaec.scenes.paper_scenes import PaperScenes, VariedPaperScenes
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
        HardScenes,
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


def test_a_stored_recipes_target_keeps_its_noise_and_loses_its_rumble(corpus):
    def mixed(**shares):
        return Recipe(scenes="wild", shares={"far_only": 0, **shares}).source(corpus)(Dice([0], 6, 2 * RATE))

    plain, kept, moved = mixed(harmless_noise=0), mixed(harmless_noise=1), mixed(harmless_noise=1, rumble_kept=0)
    assert agreement(plain.mic, moved.mic) > 100 and agreement(moved.mic, moved.near + moved.echo + moved.noise) > 100
    assert kept.noise.norm(dim=-1).median() < 0.01 * plain.noise.norm(dim=-1).median()
    before, after = (torch.fft.rfft(scenes.near * torch.hann_window(2 * RATE)).abs() for scenes in (kept, moved))
    under_40_hz, over_110_hz = slice(80), slice(220, None)
    assert after[:, under_40_hz].norm() < 0.05 * before[:, under_40_hz].norm()
    assert agreement(before[:, over_110_hz], after[:, over_110_hz]) > 40


def test_sources_share_one_cache_of_clean_speech_and_workers_share_its_size(data, monkeypatch):
    corpus = Corpus(Folders.under(data), "train")
    assert WildScenes(corpus)._sounds.speech is HardScenes(corpus)._sounds.speech
    monkeypatch.setattr("diffaec.corpora.corpus.CACHE_BYTES", 4 * 2 * 64000)  # all four files
    for workers, kept in ((2, 4), (4, 2)):
        monkeypatch.setattr("diffaec.corpora.corpus.get_worker_info", Mock(return_value=Mock(num_workers=workers)))
        for (path,) in corpus.speech.groups:
            corpus.speech.read(path)
        assert len(corpus.speech._cache) == kept


def test_a_recordings_own_noise_and_rumble_go_and_its_voice_stays():
    voice = np.pad(demo_call()[1][: 5 * RATE], (RATE, 0))
    noise = 0.02 * np.random.default_rng(0).standard_normal(len(voice)) + 0.2 * np.sin(np.arange(len(voice)) / 128)
    cleaned = without_noise(voice + voice.std() * noise)
    assert loss_db(voice.std() * noise[2000:14000], cleaned[2000:14000]) > 30
    assert agreement(voice, cleaned) > 25
    assert not without_noise(np.zeros(300, np.float32)).any()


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
