"""Keeps the old names of moved modules importable, because ``torch.save`` writes a class's module into the file."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "integrations.compressai.images.codec": "integrations.compressai.image_codec",
    "integrations.compressai.images.density": "codecs.density",
    "integrations.compressai.images.downstream": "codecs.downstream",
    "integrations.compressai.images.geometry": "integrations.compressai.old_geometry",
    "integrations.compressai.images.predictor": "codecs.version2",
    "integrations.compressai.images.requantizing": "integrations.compressai.image_codec",
    "integrations.compressai.images.stand_ins": "integrations.compressai.stand_ins",
    "integrations.tracking": "integrations.compressai.tracking",
    "surgery.attachment": "surgery.inserting.attachment",
    "surgery.halves": "surgery.splitting.halves",
    "surgery.hollow": "surgery.splitting.hollow",
    "surgery.recording": "training.recording",
    "surgery.signature": "surgery.tracing.signature",
    "surgery.site": "surgery.tracing.site",
    "functional.grids": "coding.grids",
    "functional.layout": "coding.layout",
    "training.detection": "running.tasks.detection",
    "training.task": "running.tasks.base",
    "training.tasks": "running.tasks",
    "recipes.classifier": "recipes.images.classifier",
    "recipes.evaluation": "recipes.regression.evaluation",
    "recipes.module": "recipes.regression.module",
    "recipes.network": "recipes.regression.network",
    "recipes.training": "recipes.regression.training",
}
_PACKAGE = "torch_gibq."


class _MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        if not name.startswith(_PACKAGE):
            return None
        old_name = name.removeprefix(_PACKAGE)
        if old_name in _MOVED:
            return importlib.machinery.ModuleSpec(name, self)
        if any(moved.startswith(f"{old_name}.") for moved in _MOVED):  # A folder that is gone becomes an empty one.
            return importlib.machinery.ModuleSpec(name, None, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        sys.modules[name] = importlib.import_module(_PACKAGE + _MOVED[name.removeprefix(_PACKAGE)])


def answer_to_old_names() -> None:
    sys.meta_path.append(_MovedModules())
