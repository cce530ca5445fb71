import copy

import pytest
import torch
from networks import assert_halves_agree, images
from torch import nn
from torch.utils.data import DataLoader

import torch_gibq as gibq
from torch_gibq.running.tasks.detection import Detection

torchvision = pytest.importorskip("torchvision")
pytestmark = pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")


def detector(kind="faster"):
    parts = torchvision.models.detection
    body = nn.Sequential(*(nn.Sequential(nn.Conv2d(n, 8, 3, s, 1), nn.Tanh()) for n, s in ((3, 4), (8, 2), (8, 2))))
    backbone = parts.backbone_utils.BackboneWithFPN(body, {"1": "0", "2": "1"}, [8, 8], 8)
    sizes = {"min_size": 64, "max_size": 96}
    if kind == "retina":
        anchors = parts.anchor_utils.AnchorGenerator(((8,), (16,), (32,)), ((1.0,),) * 3)
        return parts.RetinaNet(backbone, 3, anchor_generator=anchors, score_thresh=0.005, **sizes).eval()
    return parts.FasterRCNN(
        backbone,
        rpn_anchor_generator=parts.anchor_utils.AnchorGenerator(((8,), (16,), (32,)), ((1.0,),) * 3),
        rpn_post_nms_top_n_test=10,
        box_roi_pool=torchvision.ops.MultiScaleRoIAlign(["0", "1"], 3, 1),
        box_head=parts.faster_rcnn.TwoMLPHead(72, 16),
        box_predictor=parts.faster_rcnn.FastRCNNPredictor(16, 3),
        **sizes,
    ).eval()


def photos(count):
    return [images(1, *[(48, 48), (40, 60), (70, 50)][index % 3])[0].sigmoid() for index in range(count)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "after"), [("faster", "backbone"), ("faster", "backbone.body.2"), ("retina", "backbone")]
)
def test_a_list_of_any_sizes_gives_one_packet_and_one_result_each(kind, after, tmp_path):
    original, held_out = detector(kind), photos(5)
    model = gibq.insert(copy.deepcopy(original), after, photos(24), 8000, "detection", skips=True)
    packets = assert_halves_agree(model, held_out, fresh=detector(kind), folder=tmp_path)
    sender, receiver = gibq.split(model)
    assert packets[1:2] == sender(held_out[1:2]) and sender([]) == receiver([]) == []
    assert Detection().quality(receiver(packets), [original([image])[0] for image in held_out]) > 0.7


@pytest.mark.slow
def test_the_levels_that_only_propose_regions_get_bits_too():
    original, x = detector(), photos(1)
    model = gibq.insert(copy.deepcopy(original), "backbone", photos(24), 8000, skips=True)
    ours, theirs = (each.backbone(each.transform(x)[0].tensors)["pool"] for each in (model, original))
    ours, theirs = (original.rpn.head([pool])[0][0] for pool in (ours, theirs))
    assert (ours - theirs).square().mean() < 0.3 * theirs.var()


@pytest.mark.slow
@pytest.mark.parametrize("task", ["detection", lambda found: torch.cat([each["scores"] for each in found])])
def test_outputs_that_are_empty_or_vary_in_length(task):
    model = detector()
    model.roi_heads.score_thresh = float(torch.cat([each["scores"] for each in model(photos(12))]).quantile(0.9))
    gibq.insert(model, "backbone", [[photo] for photo in photos(24)], 500, task, skips=True, cap=True)
    assert max(map(len, assert_halves_agree(model, photos(4)))) == 62
    model.roi_heads.score_thresh = 1.0
    sender, receiver = gibq.split(model)
    assert [len(each["boxes"]) for each in receiver([*sender(photos(2), max_bytes=[20, 40]), None])] == [0, 0, 0]


@pytest.mark.slow
def test_the_usual_loader_serves_sweep_and_finetune():
    model = detector()
    truth = [{name: found[name].detach() for name in ("boxes", "labels")} for x in photos(8) for found in model([x])]
    loader = DataLoader(
        list(zip(photos(8), truth, strict=True)), 4, collate_fn=lambda pairs: tuple(zip(*pairs, strict=True))
    )
    result = gibq.sweep(model, "backbone", [200, 8000], loader, photos(6), skips=True)
    assert result.quality_name == "overlap" and result.points[0].quality < result.points[1].quality
    history = gibq.finetune(gibq.insert(model, "backbone", loader, 2000, skips=True), loader, steps=3)
    assert all(0 < loss < 1 for loss in history)


def test_the_overlap_of_two_sets_of_boxes_has_its_closed_form():
    def found(boxes, labels, scores):
        return [
            {"boxes": torch.tensor(boxes).view(-1, 4), "labels": torch.tensor(labels), "scores": torch.tensor(scores)}
        ]

    truth = found([[0.0, 0, 2, 2], [5, 5, 6, 6]], [1, 2], [1.0, 1.0])
    ours = found([[0.0, 0, 2, 1], [0, 0, 1, 1], [5, 5, 6, 6]], [1, 1, 1], [0.8, 0.5, 0.5])
    assert Detection().quality(ours, truth) == pytest.approx(2 * 0.8 * 0.5 / (2 + 0.64 + 0.25 + 0.25))
    assert Detection().quality(truth, truth) == Detection().quality(found([], [], []), found([], [], [])) == 1


@pytest.mark.slow
@pytest.mark.parametrize("after", ["backbone", "backbone.16"])
def test_a_segmenter_with_a_low_and_a_high_map(after):
    model = torchvision.models.segmentation.lraspp_mobilenet_v3_large(weights_backbone=None, num_classes=3)
    for norm in (each for each in model.modules() if isinstance(each, nn.BatchNorm2d)):
        norm.momentum = 1.0  # Untrained statistics would let the signal die out.
    model(images(16, 32, 32))
    gibq.insert(model.eval(), after, images(16, 32, 32), 2000, skips=True)
    assert len(gibq.split(model)[0].site.taps) == 2
    assert_halves_agree(model, images(2, 48, 32))
