"""The sender's search through the decoder."""

import copy
from itertools import pairwise

import numpy as np
import pytest
import torch
from pictures import Corner, cosine_latent_codec, cosine_transforms, error, pictures
from torch import nn

import torch_gibq as gibq

pytestmark = pytest.mark.slow  # The tests share a fit that takes seconds.


@pytest.fixture(scope="module")
def codec():
    return cosine_latent_codec(states=8)


@pytest.fixture(scope="module", params=[0, 8])
def mismatched(request):
    """Its encoder is not the best one for its decoder, as no real one is."""
    torch.manual_seed(0)
    encoder, decoder = cosine_transforms(gain=12.0)
    encoder.weight.data[1::2] *= 0.7
    return gibq.fit_latent_codec(encoder, decoder, pictures(4), bits_per_position=32, states=request.param)


@pytest.mark.parametrize("rate", [{"step": 1.3}, {"max_bytes": 900}])
def test_more_effort_is_never_worse_and_no_file_grows(mismatched, rate):
    x = pictures(1)
    files = [mismatched.compress(x, effort=effort, **rate)[0] for effort in (0, 1, 2, 3, 8, 12, 13, 20)]
    errors = [error(each, x[0]) for each in mismatched.decompress(files)]
    assert max(map(len, files)) <= rate.get("max_bytes", len(files[0]))
    assert all(later <= earlier for earlier, later in pairwise(errors))
    assert errors[4] < 0.95 * errors[0]


@pytest.mark.parametrize("size", [(1, 1), (5, 90)])
@pytest.mark.parametrize("shade", [0.0, 0.4])
def test_flat_and_tiny_images_come_through_a_search(codec, size, shade):
    x = torch.full((1, 3, *size), shade)
    assert error(codec(x, effort=12), x) <= error(codec(x), x)


def dimmed_error(decoded, original):
    return (decoded - 0.95 * original).square().mean()


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_users_distortion_is_what_falls_whatever_its_scale(codec, scale):
    x = pictures(1)
    dimming = copy.deepcopy(codec).set_distortion(lambda decoded, original: scale * dimmed_error(decoded, original))
    assert dimmed_error(dimming(x, effort=6), x) < 0.9 * dimmed_error(codec(x, effort=6), x)


def test_a_distortion_without_a_gradient_is_reported(codec):
    blind = copy.deepcopy(codec).set_distortion(lambda decoded, original: dimmed_error(decoded.detach(), original))
    x = pictures(1)
    with pytest.warns(gibq.FitWarning, match="no gradient"):
        assert blind.compress(x, effort=2) == codec.compress(x)


def test_a_loss_on_a_networks_outputs_needs_no_labels(codec):
    x = pictures(2)
    network = two_outputs()
    sender = copy.deepcopy(codec).set_task(network, nn.functional.l1_loss)
    with torch.no_grad():
        assert error(network(sender(x, effort=8)), network(x)) < 0.5 * error(network(sender(x, effort=0)), network(x))


def test_a_loss_of_two_images_serves_as_a_task(codec):
    x = pictures(1)
    as_task = copy.deepcopy(codec).set_task(dimmed_error)
    assert as_task.compress(x) == copy.deepcopy(codec).set_distortion(dimmed_error).compress(x, effort=3)
    assert as_task.compress(x) != codec.compress(x)


def test_a_decoder_that_needs_its_own_memory_layout_is_searched(codec):
    picky = copy.deepcopy(codec).set_distortion(dimmed_error)
    picky.model.decoder.register_forward_pre_hook(lambda layer, args: args[0].view(-1).view(args[0].shape))
    x = pictures(1)
    assert dimmed_error(picky(x, effort=4), x) < dimmed_error(picky(x), x)


def test_a_task_gets_its_region_for_fewer_bytes_and_the_receiver_does_not_need_it(codec):
    x = pictures(2, 96, 96)
    ours = codec.decompress(copy.deepcopy(codec).set_task(Corner()).compress(x, max_bytes=1500))
    assert error(Corner()(ours), Corner()(x)) < 0.5 * error(Corner()(codec(x, max_bytes=2000)), Corner()(x))


def two_outputs():
    return nn.Sequential(nn.Conv2d(3, 2, 16, 16), nn.Flatten(), nn.Linear(32, 2))


@pytest.mark.parametrize("rate", [{"step": 2}, {"max_bytes": 600}])
@pytest.mark.parametrize(("states", "share"), [(0, 0.3), (8, 0.4)])
def test_the_search_lowers_the_error_of_a_task_with_few_outputs_for_the_same_bytes(rate, states, share):
    """Under a trellis with a context, each nudge also moves the predictions after it, which is noise to the task."""
    codec = cosine_latent_codec(states=states)
    x = pictures(12)
    network = two_outputs()
    errors = []
    sizes = []
    for rounds in (0, 3):
        sender = copy.deepcopy(codec).set_task(network, "mse", rounds=rounds)
        with torch.inference_mode():
            packets = sender.compress(x, **rate)
            errors.append(error(network(codec.decompress(packets)), network(x)))
        sizes.append(sum(map(len, packets)))
        assert max(map(len, packets)) <= rate.get("max_bytes", 1e9)
    assert errors[1] < share * errors[0]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.02)
    assert all(parameter.grad is None for parameter in network.parameters())


def test_a_round_of_search_runs_the_decoder_once_each_way(codec):
    def runs(rounds):
        sender = copy.deepcopy(codec).set_task(two_outputs(), "mse", rounds=rounds)
        seen = []
        sender.model.decoder.register_forward_hook(lambda *_: seen.append("forward"))
        sender.model.decoder.register_full_backward_hook(lambda *_: seen.append("backward"))
        sender.compress(pictures(1))
        return np.array([seen.count("forward"), seen.count("backward")])

    # The first file is decoded too. The last needs no gradient, and is not even decoded if it is too long.
    for rounds in (1, 4):
        forward, backward = runs(rounds) - runs(0)
        assert rounds <= forward <= rounds + 1
        assert backward == rounds


def test_the_search_never_harms_a_task_that_reads_everything(codec):
    x = pictures(3)
    plain, steered = (copy.deepcopy(codec).set_task(nn.Identity(), rounds=n)(x, max_bytes=600) for n in (0, 3))
    assert error(steered, x) <= 1.01 * error(plain, x)
    with pytest.raises(ValueError, match="rounds must be"):
        copy.deepcopy(codec).set_task(nn.Identity(), rounds=-1)


def test_a_task_whose_output_changes_its_size_still_gets_its_packet(codec):
    x = pictures(2)
    sender = copy.deepcopy(codec).set_task(lambda image: image[image > 0.5], "mse")
    assert error(codec.decompress(sender.compress(x)), x) < 0.1 * x.var()


def test_the_search_does_not_swallow_an_error_of_the_model(codec):
    sender = copy.deepcopy(codec).set_task(two_outputs(), "mse")
    write_latents = sender.write_latents

    def only_once(*arguments):
        sender.write_latents = lambda *_: int("broken")
        return write_latents(*arguments)

    sender.write_latents = only_once
    with pytest.raises(ValueError, match="broken"):
        sender.compress(pictures(1))


def test_a_task_that_gives_values_is_not_taken_for_a_classifier(codec):
    def brightness(x):  # As a logit, this would be so sure that no error counts.
        return 100 + 50 * x[..., :8, :8].mean((1, 2, 3))[:, None]

    x = pictures(1)
    files = [copy.deepcopy(codec).set_task(brightness, objective).compress(x) for objective in (None, "mse")]
    assert files[0] == files[1] != copy.deepcopy(codec).set_task(brightness, "classification").compress(x)
