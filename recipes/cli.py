"""The ``gibq`` command.

A subcommand is a module of this package with a function ``run``. Its annotated arguments are the flags and the
keys of the configs, those before the ``*`` may also be given by position, and its docstring is the help. For bad
input it raises ``ValueError`` or ``OSError``. Only the chosen module is imported.
"""

import argparse
import importlib
import inspect
import sys
from collections.abc import Sequence
from typing import NoReturn

from torch_gibq import __version__

COMMANDS = {
    "demo": ("images.demo", "Train a small network, give one layer a bit budget, and run it from packets."),
    "image": ("images.image", "Bytes against accuracy for an image classifier that is split at a layer."),
    "codec": ("codecs.codec", "Make a codec of an image model or an audio model, and plot quality against rate."),
    "encode": ("codecs.encode", "Compress images or sounds with a codec."),
    "decode": ("codecs.decode", "Turn files from gibq encode back into images or sounds."),
    "synthetic": ("regression.synthetic", "Bits against task error on the paper's Gaussian model, beside the bound."),
    "pose": ("regression.pose", "Bits against error in lifting 2D poses to 3D, on Human3.6M or other motion capture."),
    "regress": ("regression.regress", "Bits against task error on your own table or arrays."),
    "link": ("link.link", "Task quality against the signal-to-noise ratio on a simulated 5G link."),
    "paper": ("paper", "Every experiment of Binucci and Banelli's paper, as pictures and numbers."),
}
"""For each subcommand, its module and its line in ``gibq --help``."""

_EXTRAS = {
    **dict.fromkeys(
        ("jsonargparse", "yaml", "lightning", "matplotlib", "torchvision", "PIL", "cdflib", "h5py"), "recipes"
    ),
    "compressai": "recipes,compressai",
    "sionna": "link",
    "onnxruntime": "onnx",
    "soundfile": "recipes,audio",
    "soxr": "recipes,audio",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``gibq`` on ``argv``, by default the process's arguments, and return the exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        command = _parser().parse_args(arguments[:1] or ["--help"]).command
        from .flags import parse_flags

        run = importlib.import_module(f".{COMMANDS[command][0]}", __package__).run
        call = inspect.signature(run).bind_partial()
        call.arguments.update(parse_flags(command, run, arguments[1:]))
        run(*call.args, **call.kwargs)
    except ModuleNotFoundError as error:
        missing = (error.name or "").partition(".")[0]
        if missing in ("torch", "torch_gibq"):
            return _fail("this needs the whole library, with torch. The runtime alone takes only exported folders.")
        if missing == "transformers":
            return _fail("this model needs transformers. Run: pip install transformers")
        if missing not in _EXTRAS:
            raise
        if missing == "sionna" and sys.version_info < (3, 11):
            return _fail("gibq link needs Sionna, which needs Python 3.11 or later.")
        return _fail(f"{missing} is not installed. Run: pip install 'torch_gibq[{_EXTRAS[missing]}]'")
    except (ValueError, OSError, argparse.ArgumentError) as error:
        return _fail(str(error))
    except MemoryError as error:
        return _fail(f"the memory ran out. Use less data or a smaller model. {error}")
    except KeyboardInterrupt:
        return 130
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See gibq --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gibq",
        description="Task-oriented quantization, measured in real packets.",
        epilog="gibq COMMAND --help lists the flags of a command.",
    )
    parser.add_argument("--version", action="version", version=f"gibq {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _fail(message: str) -> int:
    print("gibq: error:", *message.split(), file=sys.stderr)
    return 2
