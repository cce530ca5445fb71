import pytest
import torch
from pictures import pictures

from torch_gibq.codecs.distortions import ms_ssim_loss, spectral_loss


@pytest.mark.parametrize("noise", [0.01, 0.2])
def test_ms_ssim_agrees_with_a_peer(noise):
    peer = pytest.importorskip("pytorch_msssim")
    x = pictures(2, 192, 256)
    y = (x + noise * torch.randn_like(x)).clamp(0, 1)
    assert float(ms_ssim_loss(y, x)) == pytest.approx(1 - float(peer.ms_ssim(y, x, data_range=1)), rel=1e-2)


@pytest.mark.parametrize("size", [(1, 1), (10, 300), (23, 23), (161, 175)])
def test_ms_ssim_orders_images_of_any_size_and_has_a_gradient(size):
    x = pictures(1, *size)
    noise = torch.randn_like(x).requires_grad_()
    same, near, far = (ms_ssim_loss(x + amount * noise, x) for amount in (0, 0.02, 0.2))
    assert abs(same) < 1e-5 < near < far
    assert torch.autograd.grad(far, noise)[0].isfinite().all()


def test_the_spectral_loss_hears_pitch_and_loudness_but_hardly_phase():
    time = torch.arange(16000)[None, None] / 16000

    def tone(hertz, level=0.3, phase=0.0):
        return level * torch.sin(2 * torch.pi * hertz * time + phase)

    shifted, quieter, higher = (spectral_loss(x, tone(440)) for x in (tone(440, phase=2), tone(440, 0.1), tone(600)))
    assert 5 * shifted < quieter < higher


@pytest.mark.parametrize("length", [1, 100, 5000])
def test_the_spectral_loss_has_a_finite_gradient_in_silence(length):
    silence = torch.zeros(1, 2, length, requires_grad=True)
    assert torch.autograd.grad(spectral_loss(silence, torch.randn(1, 2, length)), silence)[0].isfinite().all()
