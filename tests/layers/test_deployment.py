"""Layers compile, export, move between devices and run where little is installed or writable."""

import shutil
from pathlib import Path

import pytest
import torch
from support import CAPPED, LAYERS, QUANTIZERS, build, each, fitted, held_out, run_python, task
from torch import nn

import torch_gibq as gibq


class Outputs(nn.ModuleList):
    def forward(self, z):
        return tuple(layer(z) for layer in self)


def trained_on(layer, z, mask):
    """All that training takes from a layer."""
    return tuple(layer.quantize(z, mask)) if isinstance(layer, gibq.Quantizer) else (layer(z),)


def results_and_gradients(function, layer, device="cpu"):
    torch.manual_seed(1)
    z, mask = held_out(6, 2).to(device).requires_grad_(), (torch.rand(6, 2) < 0.7).to(device)
    results = function(layer, z, mask)
    return results, torch.autograd.grad(sum(part.square().sum() for part in results), [z, *layer.parameters()])


@pytest.mark.slow
@each([*LAYERS, "trellis_capped"])
def test_one_compiled_graph_trains_like_eager(name):
    torch.compiler.reset()
    layer, compiled = fitted(name).train(), torch.compile(trained_on, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(results_and_gradients(compiled, layer), results_and_gradients(trained_on, layer))


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "names"), [("aot_eager", LAYERS), ("inductor", ["ecdq"])])
def test_one_compiled_graph_evaluates_like_eager(backend, names):
    if backend == "inductor" and not shutil.which("g++"):
        pytest.skip("inductor needs a C++ compiler")
    torch.compiler.reset()
    model, z = Outputs(map(fitted, names)), held_out(50)
    with torch.no_grad():
        torch.testing.assert_close(torch.compile(model, fullgraph=True, backend=backend)(z), model(z))


@pytest.fixture(scope="module")
def exported():
    # Exporters take time for each operation, and the search unrolls over features and blocks.
    model = Outputs(build(name, 4, 12, targets=4).fit(*(part[:, :4] for part in task(300))) for name in LAYERS).eval()
    with torch.no_grad():
        return model, torch.export.export(model, (torch.randn(5, 4),), dynamic_shapes=({0: torch.export.Dim("batch")},))


@pytest.mark.slow
def test_export_with_a_dynamic_batch_agrees_with_eager(exported):
    model, program = exported
    module = program.module()
    for z in (torch.randn(1, 4), torch.randn(33, 4)):
        torch.testing.assert_close(module(z), model(z))


@pytest.mark.slow
def test_onnx_with_a_dynamic_batch_agrees_with_eager(exported, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    model, program = exported
    torch.onnx.export(program, (), tmp_path / "model.onnx", dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    for z in (torch.randn(1, 4), torch.randn(33, 4)):
        torch.testing.assert_close(tuple(map(torch.from_numpy, session.run(None, {"z": z.numpy()}))), model(z))


class Receivers(nn.ModuleList):
    def forward(self, symbols, mask, scales):
        *layers, conditional = self
        values = [layer.dequantize(own, mask) for layer, own in zip(layers, symbols, strict=False)]
        return *values, conditional.dequantize(symbols[-1], scales)


@pytest.mark.slow
def test_integers_to_features_export_to_onnx(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    model = Receivers([*map(fitted, (*QUANTIZERS, *CAPPED)), gibq.ConditionalQuantizer()]).eval()

    def sent(samples):
        z, mask, scales = held_out(samples, 3), torch.rand(samples, 3) < 0.7, 3 * torch.rand(samples, 3, 8)
        results = [*(layer.quantize(z, mask) for layer in model[:-1]), model[-1].quantize(z, scales)]
        return [result.symbols for result in results], mask, scales, [result.values for result in results]

    with torch.no_grad():
        batch = {0: torch.export.Dim.AUTO}
        sizes = ([batch] * len(model), batch, batch)
        torch.onnx.export(model, sent(4)[:3], tmp_path / "model.onnx", dynamic_shapes=sizes, dynamo=True, verbose=False)
        symbols, mask, scales, values = sent(9)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    inputs = {each.name: x.numpy() for each, x in zip(session.get_inputs(), (*symbols, mask, scales), strict=True)}
    torch.testing.assert_close(list(map(torch.from_numpy, session.run(None, inputs))), values)


@pytest.mark.slow
@each(LAYERS)
@pytest.mark.parametrize("training", [False, True])
def test_no_tensor_is_made_off_the_meta_device(name, training):
    layer = fitted(name).train(training)
    expected, _ = results_and_gradients(trained_on, layer)
    results, gradients = results_and_gradients(trained_on, layer.to("meta"), "meta")
    assert [result.shape for result in results] == [result.shape for result in expected]
    with torch.no_grad():
        assert all(tensor.is_meta for tensor in (*results, *gradients, layer(results[0])))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@each(LAYERS)
def test_cuda_fits_trains_and_sends_to_the_cpu(name):
    layer, z = fitted(name).cuda().fit(*(part.cuda() for part in task())), held_out(50).cuda()
    layer.train()(z.requires_grad_()).sum().backward()
    assert z.grad.isfinite().all()
    if name != "projection":
        packets, expected = layer.compress(z), layer.eval()(z)
        assert torch.equal(layer.decompress(packets), expected)
        torch.testing.assert_close(layer.cpu().decompress(packets), expected.cpu())


def round_trips(batch):
    layers, z = batch[0]
    return [layer.decompress(layer.compress(z)).numpy().tobytes() for layer in layers]


@pytest.mark.skipif("fork" not in torch.multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_loader_worker_codes_after_the_parent_did():
    threads, batch = torch.get_num_threads(), [([fitted(name) for name in ("ecdq", "trellis")], held_out(15_000))]
    try:
        torch.set_num_threads(2)
        expected = round_trips(batch)
        loader = torch.utils.data.DataLoader(
            batch, num_workers=1, collate_fn=round_trips, multiprocessing_context="fork", timeout=60
        )
        assert next(iter(loader)) == expected
    finally:
        torch.set_num_threads(threads)


BARE_INSTALL = """
import sys
sys.path.insert(0, sys.argv[1])
import torch, torch_gibq as gibq
assert gibq.__file__.startswith(sys.argv[1])
layer = gibq.RateAllocatedECDQ(8, 24)
layer.load_state_dict(torch.load(sys.argv[1] + "/layer.pt", weights_only=True))
z = torch.randn(30, 8, requires_grad=True)
layer.quantize(z).bits.sum().backward()
assert z.grad.all()
loaded = {"numba", "lightning", "pytorch_lightning", "compressai", "torchvision"} & set(sys.modules)
assert not loaded, loaded
assert torch.equal(layer.decompress(layer.compress(z)), layer.eval()(z))
"""


@pytest.mark.slow
def test_the_core_imports_lightly_and_runs_where_no_cache_is_writable(tmp_path):
    package = tmp_path / "torch_gibq"
    shutil.copytree(Path(gibq.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of each cache folder also stops root, whom permissions would not.
    blocked = tmp_path / "blocked"
    for path in (blocked, *(init.with_name("__pycache__") for init in package.rglob("__init__.py"))):
        path.touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    torch.save(fitted("ecdq").state_dict(), tmp_path / "layer.pt")
    run_python("-c", BARE_INSTALL, tmp_path, **folders)
    assert not list(tmp_path.rglob("*.nbi"))
