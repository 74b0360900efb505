"""The module against the paper, written out with its matrices in NumPy float64."""

import numpy as np
import pytest
import torch

import diffaec
from diffaec import KalmanFilter, PaperCanceller, PaperConfig, metrics
from tests.helpers import RATE, agreement, demo_call, echo_of

R, M, B, A = 256, 512, 8, 0.999
F = np.exp(-2j * np.pi * np.outer(np.arange(M), np.arange(M)) / M)
F_INVERSE = F.conj().T / M
Q1 = np.vstack([np.zeros((M - R, R)), np.eye(R)])
Q2 = np.vstack([np.eye(M - R), np.zeros((R, M - R))])
G = F @ Q2 @ Q2.T @ F_INVERSE
V = 0.54 - 0.46 * np.cos(2 * np.pi * np.arange(M) / M)


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def network(weights, features, hidden):
    x = (features - weights["feature_mean"]) / weights["feature_deviation"]
    x = np.tanh(weights["encode.weight"] @ x + weights["encode.bias"])
    for layer in range(2):
        i_r, i_z, i_n = np.split(weights[f"gru.weight_ih_l{layer}"] @ x + weights[f"gru.bias_ih_l{layer}"], 3)
        h_r, h_z, h_n = np.split(
            weights[f"gru.weight_hh_l{layer}"] @ hidden[layer] + weights[f"gru.bias_hh_l{layer}"], 3
        )
        z = sigmoid(i_z + h_z)
        x = hidden[layer] = (1 - z) * np.tanh(i_n + sigmoid(i_r + h_r) * h_n) + z * hidden[layer]
    half = sigmoid(weights["decode.weight"] @ x + weights["decode.bias"])
    return np.concatenate([half, half[-2:0:-1]])


def the_paper(weights, mic, far, delta=0.003, baseline=False):
    """All M bins, with diagonal matrices as vectors. Returns the error and the output."""
    x = np.concatenate([np.zeros(B * R), far])
    w, P, psi_w = np.zeros((B, M), complex), np.full((B, M), 1 / B), np.zeros((B, M))
    upsilon, psi_i, history, hidden = np.zeros(M), np.zeros(M), [], np.zeros((2, 512))
    error, output = np.zeros(R + len(mic)), np.zeros(R + len(mic))
    for t in range(len(mic) // R):
        frames = np.stack([x[(B + t - b - 1) * R :][:M] for b in range(B)])
        X = frames @ F.T
        e = F @ (Q1 @ mic[t * R :][:R]) - F @ (Q1 @ (Q1.T @ (F_INVERSE @ (X * w).sum(0))))
        error[(t + 1) * R :][:R] = (Q1.T @ (F_INVERSE @ e)).real
        windowed = F @ (V * error[t * R :][:M])
        both = np.concatenate([windowed[: R + 1], (F @ (V * frames[0]))[: R + 1]])
        mask = network(weights, np.log(np.maximum(np.abs(both) ** 2, 1e-12)), hidden)

        upsilon = 0.9 * upsilon + 0.1 * np.abs((1 - mask) * e) ** 2
        history.append(upsilon)
        proposed = np.abs(mask * e) ** 2 + np.min(history[-90:], 0) + delta * np.abs(e) ** 2
        psi_i = 0.5 * psi_i + 0.5 * np.abs(e) ** 2 if baseline else proposed
        psi_w = 0.9 * psi_w + 0.1 * np.abs(w) ** 2
        P = A**2 * P + (1 - A**2) * psi_w
        step = P / ((np.abs(X) ** 2 * P).sum(0) + M / R * psi_i + 1e-10)
        w = w + (step * X.conj() * e) @ G.T
        P = (1 - R / M * step * np.abs(X) ** 2) * P
        output[t * R :][:M] += V * (F_INVERSE @ (mask * windowed)).real
    return error[R:], output[R:] / np.resize(V[:R] ** 2 + V[R:] ** 2, len(mic))


@pytest.mark.parametrize(
    ("changes", "options", "blocks"),
    [
        ({}, {}, 300),
        ({"error_share": 0.0}, {"delta": 0}, 100),
        ({"noise": "baseline"}, {"baseline": True}, 100),
    ],
)
def test_module_agrees_with_the_papers_matrices(changes, options, blocks):
    aec = PaperCanceller(PaperConfig(**changes))
    aec.load_state_dict(diffaec.load("paper").state_dict())
    mic, far = (signal[6 * RATE :][: blocks * R] for signal in demo_call())
    weights = {name: tensor.double().numpy() for name, tensor in aec.postfilter.state_dict().items()}
    error, output = the_paper(weights, mic.astype(float), far.astype(float), **options)
    with torch.no_grad():
        out = aec(torch.tensor(mic), torch.tensor(far))
    assert agreement(error, out.error) > 60
    assert agreement(output[:-R], out.near[:-R]) > 60


@pytest.mark.parametrize("name", ["paper", "paper-joint"])
def test_shipped_models_have_the_papers_constants_and_size(name):
    aec = diffaec.load(name)
    assert aec.config == PaperConfig()
    assert sum(parameter.numel() for parameter in aec.parameters()) == 3_547_393


def test_filter_alone_learns_a_direct_convolution():
    far = 0.1 * torch.randn(3 * RATE)
    mic = torch.tensor(np.convolve(far, np.random.default_rng(0).standard_normal(1500) / 40)[: len(far)]).float()
    error, echo = KalmanFilter()(mic, far)
    assert metrics.erle(mic[-RATE:], error[-RATE:]) > 25
    assert torch.allclose(error + echo, mic, atol=1e-6)


def test_mask_lets_the_filter_recover_faster_after_an_echo_path_change():
    far = 0.1 * torch.randn(6 * RATE)
    mic = torch.tensor(np.concatenate([echo_of(far.numpy(), 1)[: 4 * RATE], echo_of(far.numpy(), 2)[4 * RATE :]]))
    steered, _ = KalmanFilter(PaperConfig())(mic, far, torch.zeros(375, 257))
    baseline, _ = KalmanFilter()(mic, far)
    assert metrics.erle(baseline[-RATE:], steered[-RATE:]) > 6


def test_filter_alone_names_the_mask_that_it_needs():
    with pytest.raises(ValueError, match=r"needs a mask of shape \(4, 257\)"):
        KalmanFilter(PaperConfig())(torch.zeros(1000), torch.zeros(1000))
    with pytest.raises(ValueError, match="expected a mask of shape"):
        KalmanFilter(PaperConfig())(torch.zeros(1000), torch.zeros(1000), torch.zeros(3, 257))
