import pytest
import torch
from support import sequences

import torch_gibq as gibq
from torch_gibq.integrations.vector_quantize import VectorQuantizeAdapter

LENS = torch.tensor([5, 2, 0])
MASK = torch.arange(5) < LENS[:, None]


@pytest.mark.slow
@pytest.mark.parametrize("heads", [1, 2])
@pytest.mark.parametrize(
    ("shape", "dim", "layout", "padding"),
    [
        ((3, 5, 8), -1, {}, {}),
        ((3, 5, 8), -1, {}, {"mask": MASK}),
        ((3, 5, 8), -1, {}, {"lens": LENS}),
        ((3, 8, 5), 1, {"channel_last": False}, {}),
        ((3, 8, 4, 5), 1, {"accept_image_fmap": True}, {}),
    ],
)
def test_the_results_are_those_of_vector_quantize_pytorch(heads, shape, dim, layout, padding):
    package = pytest.importorskip("vector_quantize_pytorch")
    theirs = package.VectorQuantize(8, 16, heads=heads, codebook_dim=8 // heads, **layout).eval()
    ours = VectorQuantizeAdapter(gibq.VMIVQ(8, heads, 4, dim=dim)).eval()
    theirs.codebook = ours.quantizer.codebook.detach()
    x = torch.randn(shape)
    torch.testing.assert_close(ours(x, **padding), tuple(theirs(x, **padding)))


@pytest.mark.parametrize("dim", [1, -1])
@pytest.mark.parametrize(
    "build",
    [
        lambda dim: gibq.VMIVQ(6, 1, 3, dim=dim),
        lambda dim: gibq.VMIVQ(6, 3, 3, dim=dim),
        lambda dim: gibq.BlockVQ(6, 4, 3, shared_codebook=False, dim=dim),
    ],
)
def test_indices_decode_to_the_output_with_zeros_for_padding(build, dim):
    adapter = gibq.calibrate(VectorQuantizeAdapter(build(dim)), torch.randn(40, 5, 6).movedim(-1, dim) + 1)
    x = torch.where(MASK[..., None], torch.randn(3, 5, 6), torch.nan).movedim(-1, dim)
    quantized, indices, loss = adapter(x, lens=LENS)
    assert (indices[~MASK] == -1).all() and (indices[MASK] >= 0).all() and loss > 0
    assert not quantized.movedim(dim, -1)[~MASK].any()
    assert torch.equal(adapter.get_output_from_indices(indices), quantized)


def test_the_loss_trains_the_codebook_and_the_encoder():
    adapter, x = VectorQuantizeAdapter(gibq.VMIVQ(6, 2, 3)), torch.randn(9, 6, requires_grad=True)
    quantized, _, loss = adapter(x)
    loss.backward()
    torch.testing.assert_close(x.grad, 0.25 * 2 * (x - quantized) / x.numel())
    assert adapter.quantizer.codebook.grad.any()


def test_an_entropy_coded_quantizer_gives_an_integer_to_a_feature_and_no_decoding():
    x = torch.randn(300, 5, 6)
    adapter = VectorQuantizeAdapter(gibq.RateAllocatedECDQ(6, 60, dither=False).fit(x))
    _, indices, _ = adapter(x[:3], mask=MASK.long())
    assert torch.equal(indices[MASK], adapter.quantizer.quantize(x[:3]).symbols[MASK])
    with pytest.raises(ValueError, match="has no codebook"):
        adapter.get_output_from_indices(indices)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda vq: vq(torch.ones(3, 5, 6), mask=MASK, lens=LENS), "no mask"),
        (lambda vq: vq(torch.ones(3, 6), lens=LENS), "batch of sequences"),
        (lambda vq: vq(torch.ones(3, 4, 6), mask=MASK), r"shape \(3, 4\)"),
        (lambda vq: vq.get_output_from_indices(torch.tensor([[0, 8]])), "from -1 to 7"),
        (lambda vq: vq.get_output_from_indices(torch.tensor([[0, 1, 2]])), "2 to a position"),
        (lambda vq: VectorQuantizeAdapter(vq), "expected a torch_gibq quantizer"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(VectorQuantizeAdapter(gibq.VMIVQ(6, 2, 3)))


def autoencoder_error(quantizer, z, steps=60):
    """Train as one would around a ResidualVQ, and return the last error."""
    encoder, decoder = torch.nn.Linear(8, 8), torch.nn.Linear(8, 8)
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 0.05)
    for step in range(steps):
        if isinstance(quantizer, VectorQuantizeAdapter) and step % 20 == 0:
            gibq.calibrate(torch.nn.Sequential(encoder, quantizer), z, progress=False)
        quantized, indices, commitment = quantizer(encoder(z[:16]))
        error = (decoder(quantized) - z[:16]).square().mean()
        optimizer.zero_grad()
        (error + commitment.sum()).backward()
        optimizer.step()
    assert indices.shape[:2] == (16, z.shape[1])
    return float(error.detach())


@pytest.mark.slow
def test_a_capped_context_trains_where_a_residual_quantizer_stood_and_does_better():
    package = pytest.importorskip("vector_quantize_pytorch")
    z = sequences(64, 24)
    theirs = package.ResidualVQ(dim=8, num_quantizers=8, codebook_size=16, kmeans_init=True)
    ours = VectorQuantizeAdapter(gibq.ContextQuantizer(8, 32, causal=True, cap=True))
    assert autoencoder_error(ours, z) < autoencoder_error(theirs, z)
    assert max(map(len, ours.quantizer.compress(z))) <= 4 * 24


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"causal": True}, {"causal": True, "cap": True}])
def test_the_indices_of_a_context_decode(options):
    z = sequences(24, 16)
    adapter = VectorQuantizeAdapter(gibq.ContextQuantizer(8, 16, **options).fit(z))
    quantized, indices, _ = adapter(z[:3, :5], lens=LENS)
    assert torch.equal(adapter.get_output_from_indices(indices, MASK), quantized)


@pytest.mark.slow
@pytest.mark.parametrize(("options", "advice"), [({}, "cap=True"), ({"causal": True, "cap": True}, "calibrate")])
def test_a_context_that_drifts_in_training_warns(options, advice):
    z = sequences(24, 16)
    with pytest.warns(gibq.FitWarning, match=advice):
        VectorQuantizeAdapter(gibq.ContextQuantizer(8, 16, **options).fit(z))(30 * z)
