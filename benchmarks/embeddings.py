"""Search among capped sentence embeddings, against faiss: ``python -m benchmarks.embeddings WIKITEXT``."""

import argparse
from pathlib import Path

import faiss
import torch
from torch import Tensor
from torch.nn.functional import normalize
from transformers import AutoModel, AutoTokenizer

import torch_gibq as gibq
from benchmarks import peers
from benchmarks.texts import sentences
from benchmarks.timing import print_table

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
SIZES = (16, 32, 48)
QUERIES = 1000
NEIGHBOURS = 10
RABITQ_FACTOR_BYTES = 8


@torch.no_grad()
def embed(texts: list[str]) -> Tensor:
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    model = AutoModel.from_pretrained(MODEL)
    rows = []
    texts = sorted(texts, key=len)  # This spares padding.
    for start in range(0, len(texts), 64):
        batch = tokenizer(texts[start : start + 64], padding=True, truncation=True, max_length=128, return_tensors="pt")
        rows.append(normalize((model(**batch).last_hidden_state * batch.attention_mask[..., None]).sum(1)))
    return torch.cat(rows)[torch.randperm(len(texts))]


def nearest(queries: Tensor, stored: Tensor) -> Tensor:
    return (queries @ normalize(stored).T).topk(NEIGHBOURS).indices


def rabitq_nearest(train: Tensor, queries: Tensor, stored: Tensor, size: int) -> Tensor:
    """RaBitQ takes a bit for each dimension, so it gets the leading principal axes, rotated at random."""
    index = faiss.index_factory(train.shape[1], f"PCAR{8 * (size - RABITQ_FACTOR_BYTES)},RaBitQ")
    index.train(train.numpy())
    assert index.sa_code_size() == size
    index.add(stored.numpy())
    return torch.from_numpy(index.search(queries.numpy(), NEIGHBOURS)[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wikitext", type=Path, help="the folder of WikiText-2")
    folder = parser.parse_args().wikitext
    torch.manual_seed(0)
    train, test = (embed(sentences(folder / name)) for name in ("valid.txt", "test.txt"))
    queries = test[:QUERIES]
    stored = test[QUERIES:]
    truth = nearest(queries, stored)

    def recall(found: Tensor) -> float:
        return float((found[:, :, None] == truth[:, None]).any(2).float().mean())

    def opq_recall(size: int) -> float:
        codecs = (peers.OPQ(train, size, width) for width in (192, 384))
        return max(recall(nearest(queries, each.decompress(each.compress(stored)))) for each in codecs)

    ours = gibq.fit_codec(train, train, 8 * SIZES[-1], quantizer="trellis", cap=True)
    contenders = {
        "Trellis, one fit": lambda n: recall(nearest(queries, ours.decompress(ours.compress(stored, max_bytes=n)))),
        "faiss OPQ": opq_recall,
        "faiss RaBitQ": lambda size: recall(rabitq_nearest(train, queries, stored, size)),
    }
    print_table(
        f"Recall@{NEIGHBOURS} among {len(stored)} sentences, fitted on {len(train)} others",
        ["Codec", *(f"{size} bytes" for size in SIZES)],
        ([name, *(f"{measure(size):.3f}" for size in SIZES)] for name, measure in contenders.items()),
    )


if __name__ == "__main__":
    main()
