"""The pool of scenes, the worker processes, and training behind a fixed canceller."""

import dataclasses
from contextlib import closing

import numpy as np
import pytest
import torch

from diffaec import scenes
from diffaec.dsp import states
from diffaec.scenes.observed import FixedCanceller
from diffaec.training.feed import Batch, Feed, as_batch
from diffaec.training.objective import NetworkObjective, Objective
from diffaec.training.recipe import Recipe
from diffaec.training.schedule import Schedule
from tests.helpers import TOKENS, agreement, noisy_call, plain_loop, tiny
from tests.training.test_training import recipe as recipe
from tests.training.test_training import run, weights

CPU = torch.device("cpu")


def counting(dice):
    """Each scene counts its samples, from a whole number of its own."""
    signal = 100 * (1000 * dice.uniform(0, 1)).round() + torch.arange(dice.samples)
    return scenes.Scenes(*[signal] * 5)


@pytest.mark.parametrize("keys", [{}, {"pool": 3}, {"pool": 2, "repeats": 2}])
def test_each_slot_plays_its_scenes_in_order_from_any_first_step(keys):
    settings, last, cold = Recipe(batch=4, chunk_blocks=2, scene_chunks=3, **keys), {}, 0
    with closing(Feed(counting, settings, 4, [0], CPU)) as feed:
        chunks = [feed.chunk(step) for step in range(30)]
        for step, (batch, fresh) in enumerate(chunks):
            for slot, mic, is_cold in zip(feed.schedule.slots(step), batch.mic, fresh, strict=True):
                assert mic[0] % 100 == 0 if is_cold else mic[0] == last[slot] + 1
                last[slot], cold = mic[-1], cold + int(is_cold)
        assert len(last) == settings.slots and 40 <= cold <= 50
        for first in (1, 7, 8, 13):
            assert all(torch.equal(feed.chunk(step)[0].mic, chunks[step][0].mic) for step in range(first, first + 9))


def test_a_pool_deals_its_slots_anew_in_each_round_and_repeats_mix_fewer_scenes():
    schedule = Schedule(Recipe(batch=4, pool=8, scene_chunks=4), [0])
    rounds = [np.concatenate([schedule.slots(8 * number + turn) for turn in range(8)]) for number in range(2)]
    assert sorted(rounds[0]) == sorted(rounds[1]) == list(range(32)) != list(rounds[0]) != list(rounds[1])
    repeating = Schedule(Recipe(batch=4, pool=8, scene_chunks=4, repeats=4), [0])
    assert [sum(len(each.draws(step, 0)) for step in range(128, 256)) for each in (schedule, repeating)] == [128, 32]


@pytest.mark.parametrize("pool", [0, 2])
def test_worker_processes_give_the_same_chunks(pool, data):
    source, found = scenes.WildScenes(scenes.Corpus(scenes.Folders.under(data), "train")), []
    for workers in (0, 2):
        settings = Recipe(batch=2, chunk_blocks=8, scene_chunks=2, pool=pool, workers=workers)
        with closing(Feed(source, settings, 256, [0], CPU)) as feed:
            found.append([feed.chunk(step) for step in range(1, 6)])
    torch.testing.assert_close(states.leaves(found[0]), states.leaves(found[1]), rtol=0, atol=0)


def test_worker_processes_need_no_shared_memory(data):
    source = scenes.PaperScenes(scenes.Corpus(scenes.Folders.under(data), "train"))
    with closing(Feed(source, Recipe(batch=2, chunk_blocks=8, scene_chunks=2, workers=1), 256, [0], CPU)) as feed:
        feed._begin_at(0)
        assert not any(signal.is_shared() for signal in states.leaves(next(feed._mixed)))


@pytest.mark.parametrize(
    "source", [scenes.PaperScenes, scenes.VariedPaperScenes, scenes.DeviceScenes, scenes.WildScenes]
)
def test_a_seed_draws_the_same_numbers_on_every_device(source, data):
    dice = [scenes.Dice([0], 1, 8000, device) for device in ("cpu", "meta")]
    for each in dice:
        assert source(scenes.Corpus(scenes.Folders.under(data), "train"))(each).mic.device == each.device
    assert dice[0].rng.bit_generator.state == dice[1].rng.bit_generator.state


@pytest.fixture
def fixed(tmp_path):
    torch.manual_seed(1)
    (aec := tiny("device", **TOKENS)).save(tmp_path / "fixed")
    return aec, FixedCanceller(str(tmp_path / "fixed"))


@pytest.mark.parametrize("changes", [{}, TOKENS], ids=["bands", "tokens"])
def test_the_native_engine_records_what_torch_shows_its_network(changes, tmp_path):
    (aec := tiny("device", **changes)).save(tmp_path / "model")
    canceller, call, shown = FixedCanceller(str(tmp_path / "model")), noisy_call(2, 32 * 30), []
    aec.postfilter.register_forward_hook(lambda _, given, result: shown.append((given[0], result[0].controls)))
    (_, error, *_), _ = plain_loop(aec, *call)
    expected = *states.map_state(lambda *blocks: torch.stack(blocks, 1), *shown), error.view(2, 30, 32)
    found = states.real_parts(canceller.unpack(canceller.record(*call), aec.config))
    for name, values in states.real_parts(expected).items():
        assert agreement(values, found[name]) > 50, name


def chunk_behind(canceller, blocks=16):
    mic, far = noisy_call(2, 32 * blocks)
    batch = as_batch(scenes.Scenes(mic, far, mic / 4, mic * 3 / 4, 0 * mic), 32)
    return Batch(*batch[:5], canceller.record(mic, far).transpose(0, 1))


BEHIND = Recipe(mode="detached", behind="fixed", fuse=False, loss={"compressed": 1, "disturbance": 1, "kl": 1})


def test_a_network_behind_its_own_canceller_has_the_loss_that_it_has_in_the_loop(fixed):
    aec, canceller = fixed
    batch, objectives = (
        chunk_behind(canceller),
        (NetworkObjective(aec, BEHIND, False, None, canceller), Objective(aec, BEHIND, False)),
    )
    outside, inside = (objective(batch, objective.initial_carry(2))[0].item() for objective in objectives)
    assert outside == pytest.approx(inside, rel=3e-3)  # the loop also limits bursts


@pytest.mark.filterwarnings("error:diffaec could not compile")
@pytest.mark.parametrize("compiler", ["none", pytest.param("real", marks=pytest.mark.slow)])
def test_the_compiled_chunk_is_the_plain_one(fixed, compiler, monkeypatch):
    if compiler == "none":
        monkeypatch.setattr(torch, "compile", lambda function, **_: function)
        monkeypatch.setattr("diffaec.fast.gru_scan._compiled", lambda function: function)
    aec, batch, found = tiny("device", **TOKENS), chunk_behind(fixed[1]), []
    for fuse in (False, True):
        objective = NetworkObjective(aec, dataclasses.replace(BEHIND, fuse=fuse), False, None, fixed[1])
        _, carry = objective(batch, objective.initial_carry(2))
        loss, carry = objective(batch, states.detach(carry))
        found.append(states.real_parts((loss, carry, torch.autograd.grad(loss, list(aec.postfilter.parameters())))))
    assert min(agreement(found[0][name], found[1][name]) for name in found[0]) > 50


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [["pool=2"], ["pool=2", "repeats=2", "mode=detached", "behind=start"]], ids=["loop", "behind"]
)
def test_a_pool_resumes_exactly(keys, recipe, fixed, data, tmp_path):
    settings = *keys, f"start={tmp_path / 'fixed'}", "decay_share=0", "model.partitions=4"
    run(recipe, data, tmp_path / "broken", *settings, "steps=3")
    resumed, unbroken = (run(recipe, data, tmp_path / name, *settings) for name in ("broken", "unbroken"))
    assert torch.equal(weights(resumed.aec), weights(unbroken.aec))
    assert not torch.equal(weights(resumed.aec), weights(fixed[0]))


def test_a_fixed_canceller_that_shows_too_little_is_named():
    with pytest.raises(ValueError, match="does not show the `cues`"):
        FixedCanceller("default-1").check_serves(tiny("device", **TOKENS, block=256).config)
