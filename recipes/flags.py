"""From a command line and YAML configs to the arguments of a subcommand's ``run``."""

import inspect
import json
import re
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentError, ArgumentParser, Namespace, set_loader

from .text import declared_encoding

CONFIG_FOLDER = Path(__file__).with_name("configs")
PARSER_MODE = "gibq"
"""Makes a jsonargparse parser read values as the configs are read."""

_TYPE_NAMES = {
    "float": "a number",
    "int": "a whole number",
    "bool": "true or false",
    "str": "text",
    "list": "a list (A B after a flag, [A, B] in a config)",
    "dict": "lines of 'name: value'",
}


def parse_flags(command: str, run: Callable[..., Any], arguments: Sequence[str]) -> dict[str, Any]:
    """Return the arguments of ``run`` by name. Flags override configs, wherever they stand."""
    parser = ArgumentParser(prog=f"gibq {command}", exit_on_error=False, allow_abbrev=False, parser_mode=PARSER_MODE)
    shipped = ", ".join(shipped_configs(command))
    parser.add_argument(
        "--config",
        action="config",
        help="A YAML file of flags" + (f", or one of: {shipped}." if shipped else "."),
    )
    signature = inspect.getfullargspec(run)
    parser.add_function_arguments(run, skip={signature.varargs} if signature.varargs else None)
    arguments, further = _name_leading(arguments, signature)
    defaults = parser.get_defaults()

    config: dict[str, Any] = {}
    flags = []
    lists = []
    for flag, *values in _grouped(arguments):
        if flag == "--config" and values:
            for name in values:
                _merge(config, read_config(name, command))
        elif not flag.startswith("--"):
            flags += [flag, *values]
        elif len(values) > 1:
            flags.append(f"{flag}=[{', '.join(values)}]")
            lists.append(flag.removeprefix("--"))
        elif values:
            flags.append(f"{flag}={values[0]}")
        else:
            flags.append(f"{flag}=true" if _is_switch(defaults, flag.removeprefix("--")) else flag)
    # A heading with nothing under it is null in YAML.
    config = {
        name: value
        for name, value in config.items()
        if value is not None or not isinstance(defaults.get(name), Namespace)
    }
    try:
        parsed = parser.parse_args([f"--config={json.dumps(config, default=str, ensure_ascii=False)}", *flags])
    except ArgumentError as error:
        raise ValueError(f"{explain(error)} See gibq {command} --help.") from error
    for name in lists:
        if isinstance(parsed.get(name), str):
            raise ValueError(f"--{name} takes one value, but got {parsed[name]}. Quote a value that has spaces.")
    values_by_name = vars(parser.instantiate(parsed))
    return {name: value for name, value in values_by_name.items() if name != "config" and name[0] != "_"} | further


def explain(error: ArgumentError) -> str:
    """jsonargparse's refusal as a sentence, without its account of Python's types."""
    message = " ".join(str(error).split())
    refusal = re.search(r'Parser key "([^"]+)".*(?:Given|Got) value: (.*)', message)
    expected = re.findall(r"Expected a (?:<class '(\w+)'>|typing\.Literal\[(.*?)\])", message)
    # Their order differs between versions of jsonargparse. A single value is named before a list of them.
    expected.sort(key=lambda kind: kind[0] == "list")
    kinds = [f"one of {choices}" if choices else _TYPE_NAMES.get(name) for name, choices in expected]
    if refusal is None or not any(kinds):
        return message.removesuffix(".") + "."
    return f"{refusal[1]} cannot be {refusal[2]!r}. It takes {', or '.join(dict.fromkeys(filter(None, kinds)))}."


def shipped_configs(command: str) -> list[str]:
    """The names of the configs that come with a subcommand."""
    return sorted(path.stem for path in CONFIG_FOLDER.glob(f"{command}*.yaml"))


def read_config(name: str, command: str) -> dict[str, Any]:
    """Read a YAML file, or the shipped config of that name, in UTF-8 or as its byte-order mark declares."""
    path = Path(name).expanduser()
    shipped = shipped_configs(command)
    if not path.is_file():
        if name.removesuffix(".yaml") not in shipped:
            choice = f" or one of {', '.join(shipped)}" if shipped else ""
            raise ValueError(f"there is no config {name!r}. Give a YAML file{choice}.")
        path = CONFIG_FOLDER / f"{name.removesuffix('.yaml')}.yaml"
    data = path.read_bytes()
    try:
        config = yaml.load(data.decode(declared_encoding(data)), _Loader)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} of {path} is not valid text. Save the file as UTF-8.") from error
    except yaml.reader.ReaderError as error:
        raise ValueError(f"{path} holds control characters. Save it as UTF-8 text.") from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = error.problem if not str(error.problem).startswith("but") else f"{error.context}, {error.problem}"
        raise ValueError(f"line {line} of {path} is not valid YAML: {cause}.") from error
    if not isinstance(config, dict):
        found = "nothing" if config is None else f"{config!r:.60}"
        raise ValueError(f"{path} must hold lines of 'flag: value', but holds {found}.")
    return config


class _Loader(yaml.SafeLoader):
    """YAML without PyYAML's silent readings: of a repeated key as its last value, 010 as 8, a time as a number."""

    def construct_number(self, node: yaml.ScalarNode) -> float | str:
        if ":" in node.value:
            return node.value
        if node.tag.endswith("float"):
            return self.construct_yaml_float(node)
        return int(node.value) if node.value.lstrip("+-").isdecimal() else self.construct_yaml_int(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = [key.value for key, _ in node.value]
        for place, (key, _) in enumerate(node.value):
            if key.value in names[:place]:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_scalar)
# PyYAML takes 1e-3 for text.
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), "-+0123456789")
set_loader(PARSER_MODE, lambda text: yaml.load(text, _Loader), exceptions=(yaml.YAMLError,))


def _merge(config: dict[str, Any], later: dict[str, Any]) -> None:
    """Lay ``later`` over ``config``, group by group. A key may be dotted, like its flag."""
    for key, value in later.items():
        group, dot, name = str(key).partition(".")
        if dot:
            value = {name: value}
        if isinstance(value, dict) and isinstance(config.get(group), dict):
            config[group] |= value
        else:
            config[group] = value


def _name_leading(arguments: Sequence[str], signature: inspect.FullArgSpec) -> tuple[list[str], dict[str, list[str]]]:
    """Give the values before the first flag the flags of the positional arguments.

    Further ones are returned apart, under the name of ``*args``. They are file names, and must not be read as YAML.
    """
    leading = list(takewhile(lambda argument: not argument.startswith("-"), arguments))
    flags = [f"--{name}={value}" for name, value in zip(signature.args, leading, strict=False)]
    if signature.varargs is None:
        return [*flags, *arguments[len(flags) :]], {}
    return [*flags, *arguments[len(leading) :]], {signature.varargs: leading[len(flags) :]}


def _grouped(arguments: Sequence[str]) -> list[list[str]]:
    """Each flag with the values that follow it."""
    groups: list[list[str]] = []
    for argument in arguments:
        if argument.startswith("--") or argument == "-h" or not groups:
            groups.append(argument.split("=", 1) if argument.startswith("--") else [argument])
        else:
            groups[-1].append(argument)
    return groups


def _is_switch(defaults: Namespace, name: str) -> bool:
    """Whether the flag means true when it has no value. Lightning itself checks those of its Trainer."""
    return name.startswith("trainer.") or isinstance(defaults.get(name), bool)
