"""From a command line and YAML configs to the arguments of a subcommand's ``run``."""

import codecs
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentParser

CONFIG_FOLDER = Path(__file__).with_name("configs")

# UTF-32's little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def parse_flags(command: str, run: Callable[..., Any], arguments: Sequence[str]) -> dict[str, Any]:
    """Return the keyword arguments of ``run``. Flags override configs, wherever they stand."""
    parser = ArgumentParser(prog=f"gibq {command}", exit_on_error=False)
    shipped = ", ".join(shipped_configs(command))
    parser.add_argument(
        "--config",
        action="config",
        help="A YAML file of flags" + (f", or one of: {shipped}." if shipped else "."),
    )
    parser.add_function_arguments(run)

    configs, flags = [], []
    for flag, *values in _grouped(arguments):
        if flag == "--config" and values:
            configs += [f"--config={json.dumps(read_config(name, command))}" for name in values]
        elif not flag.startswith("--"):
            flags += [flag, *values]
        elif len(values) > 1:
            flags.append(f"{flag}=[{', '.join(values)}]")
        elif values:
            flags.append(f"{flag}={values[0]}")
        else:
            flags.append(f"{flag}=true" if _is_switch(parser, flag) else flag)
    parsed = parser.instantiate_classes(parser.parse_args(configs + flags))
    return {name: value for name, value in vars(parsed).items() if name != "config" and name[0] != "_"}


def shipped_configs(command: str) -> list[str]:
    """The names of the configs that come with a subcommand."""
    return sorted(path.stem for path in CONFIG_FOLDER.glob(f"{command}*.yaml"))


def read_config(name: str, command: str) -> dict[str, Any]:
    """Read a YAML file, or the shipped config of that name, in UTF-8 or as its byte-order mark declares."""
    path, shipped = Path(name).expanduser(), shipped_configs(command)
    if not path.is_file():
        if name.removesuffix(".yaml") not in shipped:
            choice = f" or one of {', '.join(shipped)}" if shipped else ""
            raise ValueError(f"there is no config {name!r}. Give a YAML file{choice}.")
        path = CONFIG_FOLDER / f"{name.removesuffix('.yaml')}.yaml"
    data = path.read_bytes()
    encoding = next((codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        config = yaml.load(data.decode(encoding), _Loader)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} of {path} is not valid text. Save the file as UTF-8.") from error
    except yaml.reader.ReaderError as error:
        raise ValueError(f"{path} holds control characters. Save it as UTF-8 text.") from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ValueError(f"line {line} of {path} is not valid YAML: {error.problem}.") from error
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold lines of 'flag: value', but holds {config!r:.60}.")
    return config


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which PyYAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = [key.value for key, _ in node.value]
        for place, (key, _) in enumerate(node.value):
            if key.value in names[:place]:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


def _grouped(arguments: Sequence[str]) -> list[list[str]]:
    """Each flag with the values that follow it."""
    groups: list[list[str]] = []
    for argument in arguments:
        if argument.startswith("--") or argument == "-h" or not groups:
            groups.append(argument.split("=", 1) if argument.startswith("--") else [argument])
        else:
            groups[-1].append(argument)
    return groups


def _is_switch(parser: ArgumentParser, flag: str) -> bool:
    return isinstance(parser.get_defaults().get(flag.removeprefix("--")), bool)
