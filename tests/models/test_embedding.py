"""Inside other frameworks' models, and other people's training loops."""

import numpy as np
import pytest
import torch

import diffaec
from diffaec.losses import Loss
from diffaec.training import train
from tests.helpers import RATE, agreement, demo_call, noisy_call, tiny

CALL = [torch.tensor(signal[RATE : RATE + 12 * 256]) for signal in demo_call()]


@torch.no_grad()
def is_unharmed(aec, name="default"):
    return agreement(diffaec.load(name)(*CALL).near, aec(*CALL).near) > 60


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "paper"])
def test_it_survives_a_hugging_face_models_init_saving_and_loading(name, tmp_path):
    from transformers import PretrainedConfig, PreTrainedModel

    class Head(PreTrainedModel):
        config_class = PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.head = torch.nn.Linear(2, 2)
            self.add_more()
            self.post_init()

        def add_more(self):
            pass

    class Pipeline(Head):
        def add_more(self):
            self.aec = diffaec.load(name)

    (model := Pipeline(PretrainedConfig())).save_pretrained(tmp_path)
    assert is_unharmed(model.aec, name) and is_unharmed(Pipeline.from_pretrained(tmp_path).aec, name)
    assert Pipeline.from_pretrained(tmp_path, dtype=torch.bfloat16).aec.stft.window.equal(model.aec.stft.window)


@pytest.mark.slow
def test_it_trains_saves_and_loads_in_lightning(tmp_path):
    import lightning

    class Pipeline(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.aec, self.loss = diffaec.load(), Loss()

        def training_step(self, batch):
            return self.loss(self.aec(*batch).near, batch[0] / 9)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 1e-2)

    trainer = lightning.Trainer(max_steps=1, accelerator="cpu", logger=False, enable_checkpointing=False)
    with trainer.init_module(empty_init=True):
        model = Pipeline()
    assert is_unharmed(model.aec)
    trainer.fit(model, torch.utils.data.DataLoader([CALL]))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded = Pipeline.load_from_checkpoint(tmp_path / "last.ckpt").aec
    assert not is_unharmed(loaded) and agreement(model.aec(*CALL).near, loaded(*CALL).near) > 60


def test_spoilt_buffers_and_weights_copied_in_by_hand_leave_the_constants_right(default):
    with torch.device("meta"):
        aec, loaded = diffaec.DeviceCanceller(default.config), diffaec.load()
    for name, weight in default.named_parameters():
        owner, _, own_name = name.rpartition(".")
        setattr(aec.get_submodule(owner), own_name, torch.nn.Parameter(weight.clone()))
    for buffer in loaded.buffers():
        buffer.fill_(torch.nan)
    assert is_unharmed(aec) and is_unharmed(loaded)


def test_lengths_get_a_clear_error_and_padding_changes_nothing(default):
    with pytest.raises(TypeError, match="lengths"):
        default(*CALL, torch.ones(1))
    padded = default(*(torch.nn.functional.pad(signal[:2500], (0, 999)) for signal in CALL)).near
    assert agreement(default(*(signal[:2500] for signal in CALL)).near, padded[:2500]) > 100


def test_a_far_end_that_fits_two_dimensions_is_refused_and_any_other_broadcasts():
    aec = tiny("paper")
    with pytest.raises(ValueError, match="more than one dimension"):
        aec(torch.zeros(2, 2, 99), torch.zeros(2, 99))
    for mic, far in (((3, 2), (2,)), ((2, 2), (2, 1)), ((2, 2), (1,)), ((2, 2), ())):
        assert aec(torch.zeros(*mic, 99), torch.zeros(*far, 99)).near.shape == (*mic, 99)


@pytest.mark.parametrize(
    "name", [None, "erle", "phase_aware", "compressed", "over_suppression", "leak", "talker_loss", "disturbance"]
)
def test_the_loss_on_waveforms_is_least_for_the_target_at_any_level(name):
    loss, target = Loss(name and {name: 1}), torch.tensor(demo_call()[1][: 2 * RATE + 7]).expand(2, 1, -1)
    estimate = (target / 2 + 0.02 * torch.randn_like(target)).requires_grad_()
    assert loss(target, target) <= 1e-6 and loss(estimate, target) > loss(target, target) + 1e-3
    assert loss(100 * estimate, 100 * target).item() == pytest.approx(loss(estimate, target).item(), rel=1e-3)
    for truth in (target, 0 * target):
        assert torch.autograd.grad(loss(estimate, truth), estimate)[0].isfinite().all()


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda: Loss({"kl": 1}), "mask or filter"),
        (lambda: Loss({"lek": 1}), "did you mean 'leak'"),
        (lambda: Loss()(torch.zeros(2, 999), torch.zeros(999)), "one shape"),
    ],
)
def test_a_wrong_use_of_that_loss_is_named(use, words):
    with pytest.raises(ValueError, match=words):
        use()


@pytest.mark.parametrize("as_dicts", [False, True])
def test_a_datasets_further_items_reach_the_loss_with_whole_aligned_calls(as_dicts, tmp_path):
    model, seen = tiny("paper"), []
    model.postfilter.decode.bias.data.fill_(30)
    nears = {f"text {length}": noisy_call(length)[0] for length in (700, 1500, 2300)}
    calls = [(near, 0 * near, near, text) for text, near in nears.items()]

    def loss(out, near, text):
        seen.extend(
            agreement(nears[name], row[: len(nears[name])])
            for rows in (out, near)
            for name, row in zip(text, rows, strict=True)
        )
        assert out.shape == near.shape == (len(text), max(len(nears[name]) for name in text))
        return out.sum()

    items = [dict(zip(("mic", "far", "near", "text"), call, strict=True)) for call in calls] if as_dicts else calls
    train(model, items, tmp_path, loss=loss, steps=3, batch=2, valid_scenes=1, precision="float32")
    assert len(seen) == 2 * (3 * 2 + 2) and np.min(seen) > 80
