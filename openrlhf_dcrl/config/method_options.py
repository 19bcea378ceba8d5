"""A method's own settings, which its file declares as a nested dataclass `Options`.

Methods are plug-ins: a built-in one is found by its file's name, as a user's is, and nothing lists them.
"""

import dataclasses
import functools
import importlib
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, get_type_hints

from pydantic import ConfigDict, Field, ValidationError, create_model
from pydantic.fields import FieldInfo

from openrlhf_dcrl.config.sections.base import Section
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.plugins import MODULE_PREFIX, import_file

PACKAGE = "openrlhf_dcrl.methods"
_FILES = (Path(__file__).parents[1] / "methods").glob("[a-z]*.py")
BUILT_IN = tuple(sorted({path.stem for path in _FILES} - {"base", "registry"}))


def option[T](default: T, help: str) -> T:
    """A field of `Options`, with its line in `--help`."""
    return dataclasses.field(default=default, metadata={"help": help})


class OptionValues(Section):
    """One method's options as plain data, so that a worker needs no user's file to read the settings."""

    model_config = ConfigDict(extra="allow", defer_build=False)


class Configurable:
    """What the settings know of a method."""

    Options: ClassVar[Any] = None

    @classmethod
    def section(cls) -> str | None:
        """The first part of its flags: its file's name, or that of the built-in method whose options it inherits."""
        if cls.Options is None:
            return None
        if cls.Options.__module__.startswith(f"{PACKAGE}."):
            return cls.Options.__module__.rpartition(".")[2]
        return cls.__module__.removeprefix(MODULE_PREFIX)


def load_method(name: str) -> type[Configurable]:
    if name.endswith(".py"):
        module = import_file(Path(name).expanduser())
    elif name in BUILT_IN:
        module = importlib.import_module(f"{PACKAGE}.{name}")
    else:
        raise InputError(f"--method cannot be {name!r}. Use {', '.join(BUILT_IN)}, or a .py file.")
    classes = [
        kind
        for _, kind in inspect.getmembers(module, inspect.isclass)
        if issubclass(kind, Configurable) and kind.__module__ == module.__name__ and not inspect.isabstract(kind)
    ]
    if len(classes) != 1:
        raise InputError(f"{name} must define one subclass of Method with a `step`; it has {len(classes)}.")
    return classes[0]


@functools.cache
def built_in_options() -> dict[str, type]:
    return {name: options for name in BUILT_IN if (options := load_method(name).Options)}


def _described(field: dataclasses.Field) -> FieldInfo:
    if isinstance(field.default, FieldInfo):
        return field.default
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    if default is dataclasses.MISSING:
        raise TypeError(f"{field.name} needs a default")
    return Field(default, description=field.metadata.get("help", ""), validate_default=True)


@functools.cache
def schema_of(options: type) -> type[Section]:
    """The dataclass as a section of the settings, which checks values and describes flags."""
    try:
        if "__dataclass_fields__" not in vars(options):
            raise TypeError("it needs @dataclass above it")
        types = get_type_hints(options, include_extras=True)
        fields: dict[str, Any] = {
            field.name: (types[field.name], _described(field)) for field in dataclasses.fields(options) if field.init
        }
        schema = create_model("Options", __base__=Section, **fields)
        schema.model_rebuild()
    except Exception as error:  # The user's annotations are first evaluated here, and may raise anything.
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(f"{options.__qualname__} cannot become flags: {cause}.") from error
    return schema


def make_options(section: str, options: type, values: Mapping[str, Any]) -> Any:
    """An instance of the dataclass, from values that may still be text."""
    schema = schema_of(options)
    if unknown := sorted(values.keys() - schema.model_fields.keys()):
        known = ", ".join(f"--{section}.{name}" for name in schema.model_fields) or "none"
        raise InputError(f"--{section}.{unknown[0]} is not a setting. The method's own are {known}.")
    try:
        return options(**dict(schema.model_validate(values)))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"--{section}.{first['loc'][0]} cannot be {first['input']!r}: {first['msg']}.") from error
    except ValueError as error:
        raise InputError(f"The --{section}.* settings cannot work: {error}") from error


def checked_values(section: str, options: type, values: Mapping[str, Any]) -> OptionValues:
    """With the defaults, and with what `__post_init__` fills in."""
    schema = schema_of(options)

    def settled(given: Mapping[str, Any]) -> dict[str, Any]:
        made = make_options(section, options, given)
        fields = {name: getattr(made, name) for name in schema.model_fields}
        return schema.model_construct(**fields).model_dump(mode="json")

    plain = settled(values)
    if any(isinstance(value, dict) for value in plain.values()):
        raise InputError(f"{options.__qualname__} may hold numbers, text, switches and lists, but no mapping.")
    # Settings are stored and read back, so a change made each time would add up.
    if settled(plain) != plain:
        raise InputError(f"{options.__qualname__}.__post_init__ must not change a value that it has already set.")
    return OptionValues(**plain)
