import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_gibq.search import nearest
from torch_gibq.search.nearest import nearest_code


def brute_force(vectors, codebook):
    return (vectors.double()[..., None, :] - codebook.double()).square().sum(dim=-1).argmin(dim=-1)


@pytest.fixture(params=["compiled", "torch"])
def search(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(nearest, "runs_compiled", lambda tensor: False)
    return nearest_code


@pytest.fixture
def three_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(threads)


class Search(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.codebook = torch.nn.Parameter(torch.randn(37, 5) + 1e4)

    def forward(self, vectors):
        return nearest_code(vectors, self.codebook)


@pytest.mark.slow
@given(
    count=st.integers(0, 400),
    width=st.integers(1, 70),
    num_codes=st.integers(1, 100),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_both_paths_match_brute_force_on_any_shape(count, width, num_codes, dtype):
    vectors, codebook = torch.randn(count + num_codes, width, dtype=dtype).split([count, num_codes])
    expected = brute_force(vectors, codebook)
    assert torch.equal(nearest_code(vectors, codebook), expected)
    assert torch.equal(nearest._search_torch(vectors, codebook), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "width", "num_codes"), [(60, 256, 300), (100, 1, 65536), (3001, 3, 700)])
def test_matches_brute_force_across_blocks_and_threads(search, three_threads, count, width, num_codes):
    vectors, codebook = torch.randn(count, width), torch.randn(num_codes, width)
    assert torch.equal(search(vectors, codebook), brute_force(vectors, codebook))


def test_lowest_index_wins_ties(search):
    vectors, codebook = torch.randint(9, (500, 3)) / 2, torch.randint(5, (90, 3)).float()
    assert torch.equal(search(vectors, codebook), brute_force(vectors, codebook))


@pytest.mark.slow
@pytest.mark.parametrize("width", [2, 64])
def test_near_ties_below_float32_rounding_are_decided_exactly(search, width):
    codebook = torch.randn(64, width)
    vectors = (codebook[:, None] + codebook) / 2
    gaps = (vectors.double()[..., None, :] - codebook).square().sum(dim=-1).topk(2, largest=False).values.diff()
    vectors = vectors[gaps[..., 0] > 1e-11]
    assert torch.equal(search(vectors, codebook), brute_force(vectors, codebook))


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e4), (1e-6, 0), (1e6, 0), (1e-22, 0), (1e19, 0), (1e37, 0)])
def test_exact_at_any_scale_and_offset(search, scale, offset):
    vectors, codebook = (torch.randn(600, 8) * scale + offset).split([500, 100])
    assert torch.equal(search(vectors, codebook), brute_force(vectors, codebook))


def test_exact_when_data_and_codes_form_two_distant_clusters(search):
    points = torch.randn(600, 8)
    points[::2] += 1e4
    assert torch.equal(search(points[100:], points[:100]), brute_force(points[100:], points[:100]))


def test_float64_keeps_differences_that_float32_loses(search):
    codebook = 1 + 1e-10 * torch.arange(20, dtype=torch.float64)[:, None]
    assert search(codebook + 2e-11, codebook).tolist() == list(range(20))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.int64])
def test_exact_for_mixed_types_under_autocast(search, dtype):
    vectors, codebook = (3 * torch.randn(500, 8)).to(dtype), 3 * torch.randn(100, 8)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        indices = search(vectors, codebook)
    assert torch.equal(indices, brute_force(vectors, codebook))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_non_finite_vectors_get_a_valid_index_and_spoil_no_other(search, bad):
    vectors, codebook = torch.randn(100, 4), torch.randn(13, 4)
    vectors[::2, 1] = bad
    indices = search(vectors, codebook)
    assert set(indices.tolist()) <= set(range(13))
    assert torch.equal(indices[1::2], brute_force(vectors[1::2], codebook))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_non_finite_codes_are_passed_over(search, bad):
    vectors, codebook = torch.randn(200, 4), torch.randn(30, 4)
    codebook[::2, 1] = bad
    assert torch.equal(search(vectors, codebook), 2 * brute_force(vectors, codebook[1::2]) + 1)
    assert search(vectors, codebook[:1]).tolist() == [0] * 200


@pytest.mark.parametrize("shape", [(), (0,), (2, 0, 3), (2, 5, 3)])
def test_leading_dimensions_are_kept_for_strided_input_with_gradients(search, shape):
    vectors = torch.randn(*shape, 8, requires_grad=True)[..., ::2]
    codebook = torch.randn(4, 11, requires_grad=True).T
    indices = search(vectors, codebook)
    assert indices.dtype == torch.long
    assert torch.equal(indices, brute_force(vectors, codebook))


def test_meta_tensors_give_meta_indices():
    indices = nearest_code(torch.empty(2, 5, 3, device="meta"), torch.empty(7, 3, device="meta"))
    assert (indices.device.type, indices.shape, indices.dtype) == ("meta", (2, 5), torch.long)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_matches_brute_force():
    vectors, codebook = torch.randn(500, 8, device="cuda"), torch.randn(100, 8, device="cuda")
    assert torch.equal(nearest_code(vectors, codebook), brute_force(vectors, codebook))


@pytest.mark.parametrize(
    ("vectors", "codebook", "error", "message"),
    [
        (torch.ones(5, 3), torch.ones(7, 4), ValueError, r"\[\.\.\., 4\].*got \[5, 3\]"),
        (torch.ones(()), torch.ones(7, 1), ValueError, r"got \[\]"),
        (torch.ones(5, 3), torch.ones(3), ValueError, r"\[num_codes, width\].*got \[3\]"),
        (torch.ones(5, 3), torch.ones(0, 3), ValueError, r"got \[0, 3\]"),
        (torch.ones(5, 3), torch.ones(7, 3, device="meta"), ValueError, "cpu.*meta"),
        ([[1.0]], torch.ones(7, 1), TypeError, "tensor, got list"),
        (torch.ones(5, 3, dtype=torch.cfloat), torch.ones(7, 3), TypeError, "real"),
    ],
)
def test_bad_arguments_name_the_cause(vectors, codebook, error, message):
    with pytest.raises(error, match=message):
        nearest_code(vectors, codebook)


def exported(module, example):
    return torch.export.export(module, (example,), dynamic_shapes=({0: torch.export.Dim("batch")},))


def onnx_session(module, example):
    runtime = pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    model = torch.onnx.export(exported(module, example), (example,), dynamo=True, verbose=False).model_proto
    session = runtime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])
    return lambda vectors: torch.from_numpy(session.run(None, {"vectors": vectors.numpy()})[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "trace",
    [
        lambda module, _: torch.compile(module, fullgraph=True, dynamic=True, backend="aot_eager"),
        lambda module, example: exported(module, example).module(),
        onnx_session,
        torch.jit.trace,
        lambda module, _: torch.vmap(module),
    ],
    ids=["compile", "export", "onnx", "jit", "vmap"],
)
def test_traced_search_is_exact_at_other_batch_sizes(trace):
    module = Search().eval()
    traced = trace(module, torch.randn(4, 3, 5))
    for batch in (2, 50):
        vectors = torch.randn(batch, 3, 5) + 1e4
        assert torch.equal(traced(vectors), brute_force(vectors, module.codebook))


def search_on_two_threads(problems):
    torch.set_num_threads(2)
    return nearest_code(*problems[0])


@pytest.mark.skipif("fork" not in torch.multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_loader_worker_searches_after_the_parent_did(three_threads):
    problem = torch.randn(3000, 8), torch.randn(1000, 8)
    expected = nearest_code(*problem)
    loader = torch.utils.data.DataLoader(
        [problem], num_workers=1, collate_fn=search_on_two_threads, multiprocessing_context="fork", timeout=60
    )
    assert torch.equal(next(iter(loader)), expected)
