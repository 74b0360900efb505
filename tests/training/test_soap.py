import torch

from diffaec.training import soap


def descend(optimizer, loss, start, steps, **settings):
    weight = start.clone().requires_grad_()
    optimizer = optimizer([weight], lr=0.02, **settings)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(weight).backward()
        optimizer.step()
    return weight.detach()


def test_until_it_has_a_basis_it_is_adam():
    start = torch.randn(4, 3, 2, dtype=torch.float64)
    arguments = lambda weight: weight.sin().sum(), start, soap.REFRESH_STEPS
    adam = descend(torch.optim.Adam, *arguments, betas=(soap.MOMENTUM, soap.MEMORY))
    torch.testing.assert_close(descend(soap.Soap, *arguments), adam)


def test_it_fits_correlated_inputs_faster_than_adam():
    mixing = torch.linalg.qr(torch.randn(16, 16)).Q * torch.logspace(0, -2, 16)
    truth = torch.randn(8, 16)

    def loss(weight):
        return ((weight - truth) @ mixing @ torch.randn(16, 32)).square().sum()

    def distance(optimizer):
        return (descend(optimizer, loss, 0 * truth, 600) - truth).norm()

    assert distance(soap.Soap) < 0.85 * distance(torch.optim.Adam)
