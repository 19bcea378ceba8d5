"""Recipes, and the merge of a command's presets, a recipe and flags into settings."""

import difflib
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from openrlhf_dcrl.config.flags import NOTES, leaf_fields, under
from openrlhf_dcrl.config.settings import Settings, section_of_file
from openrlhf_dcrl.config.switching import PLACEMENT_SETTINGS, switched
from openrlhf_dcrl.errors import InputError

FORMAT_VERSION = 1
# With `null`, an overlay takes back a recipe's value and leaves it to the plan.
_CHOSEN_IF_NULL = ("actor.gradient_checkpointing_enable", "train.max_tokens_per_gpu")
_LONGEST_SHOWN = 300  # characters of a refused value
_TOO_DEEP = "The recipe {} is nested too deeply, or holds itself. Write `key: value` lines."


class _RecipeLoader(yaml.SafeLoader):
    """YAML lets a repeated key replace the first one silently."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.YAMLError(f"`{key.value}` is repeated on line {key.start_mark.line + 1}")
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


# `off` is one of our choices, and a column may be called `no`: pydantic decides what is a switch.
_RecipeLoader.add_constructor(
    "tag:yaml.org,2002:bool", lambda _, node: {"true": True, "false": False}.get(node.value.lower(), node.value)
)


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Values by dotted key. A section with nothing under it sets nothing."""
    settings = {name for name, _ in leaf_fields()}
    flat = {}
    for name, value in tree.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping) and key not in settings:
            flat.update(flatten(value, f"{key}."))
        elif value is not None or not any(setting.startswith(f"{key}.") for setting in settings):
            flat[key] = value
    return flat


def read_recipe(*paths: Path | str) -> dict[str, Any]:
    """The values of these recipes by dotted key: each over those that it `extends`, and the later over the earlier."""
    return composed(recipe_of(read_tree(Path(path)), Path(path)) for path in paths if path)


def replaced_models(paths: Sequence[Path | str]) -> list[str]:
    """A note for each recipe that overrides an earlier one's model, which it may do through what it extends."""
    if len(paths) < 2:
        return []  # Nor is a lone one read twice, which a pipe would not allow.
    named = [(path, model) for path in paths if (model := read_recipe(path).get("actor.model_name_or_path"))]
    return [
        f"Warning: {later} replaces the model of {earlier}, {old}, with {new}. "
        "The recipes in examples/recipes/methods/ name no model."
        for (earlier, old), (later, new) in itertools.pairwise(named)
        if old != new
    ]


def composed(recipes: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Each recipe overrides those before it as flags would."""
    values: dict[str, Any] = {}
    for recipe in recipes:
        values = (overridden(values, recipe) if values else {}) | dict(recipe)
    return values


def read_tree(path: Path, kind: str = "recipe") -> dict[str, Any]:
    """A YAML file's mapping, without its format number."""
    try:
        tree = yaml.load(path.read_bytes(), _RecipeLoader) or {}
    except OSError as error:
        raise InputError(f"Cannot read the {kind} {path}: {error.strerror}.") from error
    except yaml.reader.ReaderError as error:
        raise InputError(f"The {kind} {path} is not text at position {error.position}. Save it as UTF-8.") from error
    except (yaml.YAMLError, ValueError) as error:  # The latter is a date such as 2026-13-01.
        raise InputError(f"The {kind} {path} is not valid YAML: {' '.join(str(error).split())}") from error
    except RecursionError:
        raise InputError(_TOO_DEEP.format(path)) from None
    if not isinstance(tree, dict):
        raise InputError(f"The {kind} {path} must hold `key: value` lines.")
    if (version := tree.pop("format", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(f"{path} has format {version}; this release reads format {FORMAT_VERSION}. Upgrade dcrl.")
    return tree


def recipe_of(tree: Mapping[str, Any], path: Path, children: tuple[Path, ...] = ()) -> dict[str, Any]:
    """The values of a recipe that is written in the file `path`. `children` are the files that extend it."""
    if path.resolve() in children:
        raise InputError(f"The recipe {path} extends itself.")
    named = tree.get("extends") or []
    names = named if isinstance(named, list) else [named]
    if not all(isinstance(name, str) and name for name in names):
        raise InputError(f"`extends` in {path} must be a recipe's path, or a list of them.")
    parents = [path.parent / os.path.expanduser(name) for name in names]
    try:
        inherited = [recipe_of(read_tree(parent), parent, (*children, path.resolve())) for parent in parents]
        own = flatten({key: value for key, value in tree.items() if key not in ("extends", "versions")})
    except RecursionError:
        raise InputError(_TOO_DEEP.format(path)) from None
    return composed([*inherited, own])


def overridden(recipe: Mapping[str, Any], flags: Mapping[str, Any], *, has_shadow: bool = True) -> dict[str, Any]:
    """The recipe as it reads under these flags, which may switch its placement."""
    keys = [key for key, _ in leaf_fields() if under(key, PLACEMENT_SETTINGS)]
    own, given = ({key: layer[key] for key in keys if key in layer} for layer in (recipe, flags))
    named = [key for key, value in flags.items() if value is not None]
    return switched(recipe, build_settings(own), build_settings(own, given), named, has_shadow)


def unknown_setting(key: str) -> str:
    close = difflib.get_close_matches(key, [name for name, _ in leaf_fields()], n=1, cutoff=0.8)
    hint = f"Did you mean --{close[0]}?" if close else "`dcrl train --help` lists those that work here."
    return f"--{key} is not a setting of this command. {hint}"


def build_settings(*layers: Mapping[str, Any]) -> Settings:
    """Later layers override earlier ones."""
    keys = {key for key, _ in leaf_fields()}
    tree: dict[str, Any] = {}
    # The options of a user's file are checked once it has been run. They go when a later layer switches the method.
    files = [section_of_file(layer.get("method")) for layer in layers]
    own = section_of_file(next((layer["method"] for layer in reversed(layers) if "method" in layer), None))
    for layer, file in zip(layers, files, strict=True):
        for key, value in layer.items():
            head = key.partition(".")[0] if "." in key else ""
            if key == NOTES or (head == file != own and key not in keys):
                continue
            if key not in keys and head != own:
                raise InputError(unknown_setting(key))
            *sections, name = key.split(".")
            node = tree
            for section in sections:
                node = node.setdefault(section, {})
            node[name] = value
            if value is None and key in _CHOSEN_IF_NULL:
                del node[name]
    try:
        return Settings.model_validate(tree)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(part for part in first["loc"] if isinstance(part, str))
        shown = repr(first["input"])
        shown = shown if len(shown) <= _LONGEST_SHOWN else f"{shown[:_LONGEST_SHOWN]}..."
        raise InputError(f"--{key} cannot be {shown}: {first['msg']}.") from error
    except RecursionError:
        raise InputError("A setting's value is nested too deeply. Remove some of its brackets.") from None


def values_of(settings: Settings) -> dict[str, Any]:
    return flatten(settings.model_dump(mode="json"))
