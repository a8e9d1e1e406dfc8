"""The public surface as lines of text. `surface.txt` holds the released ones: lines are added to it, never changed."""

import dataclasses
import inspect
from enum import EnumType
from pathlib import Path
from typing import get_args, get_type_hints

import msgspec
import typer

import covimap
from covimap.protocol import client, public_messages
from covimap.tools.cli import app

RELEASED = Path(__file__).with_name("surface.txt").read_text().splitlines()


def assert_kept(subject, lines):
    """`lines` holds every released line about this subject, and perhaps more."""
    released = {line.partition(": ")[2] for line in RELEASED if line.partition(": ")[0] == subject}
    assert released, f"nothing is written down for {subject}"
    assert not (lost := sorted(released - set(lines))), f"{subject} has lost {lost}"


def command_lines():
    """An option that becomes required, or an argument that moves, changes its line."""
    root = typer.main.get_command(app)
    for name, command in {"covimap": root, **root.commands}.items():
        required = [p.opts[0] for p in command.params if p.required and p.param_type_name == "option"]
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        for given in range(sum(p.required for p in arguments), len(arguments) + 1):
            yield f"{name} needs {given} arguments and {sorted(required)}"
        for p in command.params:
            spellings = [f"argument {arguments.index(p)}"] if p in arguments else p.opts + p.secondary_opts
            takes = "nothing" if getattr(p, "is_flag", False) else "values" if p.nargs < 0 else "a value"
            kind = get_type_hints(command.callback)[p.name]
            choices = kind if isinstance(kind, EnumType) else ()
            for spelling in spellings:
                yield f"{name} {spelling} takes {takes}"
                yield from (f"{name} {spelling} {choice.value}" for choice in choices)


def client_lines():
    for name in client.__all__:
        kind = getattr(client, name)
        yield name
        if issubclass(kind, Exception):
            yield f"{name} is an Exception"
            continue
        if dataclasses.is_dataclass(kind) or hasattr(kind, "__struct_fields__"):
            yield from (f"{name}.{field}" for field in inspect.signature(kind).parameters)
        if kind in (client.Client, client.Camera):  # the others are only ever returned
            yield from _parameter_lines(name, kind)
        for member, value in vars(kind).items():
            if member in ("__enter__", "__exit__") or (isinstance(value, property) and member[0] != "_"):
                yield f"{name}.{member}"
            elif inspect.isfunction(value) and member[0] != "_":
                yield from _parameter_lines(f"{name}.{member}", value)


def package_lines():
    yield from covimap.__all__
    for function in (covimap.reconstruct, covimap.open, covimap.Map.locate, covimap.Map.export):
        yield from _parameter_lines(function.__qualname__, function)
    for kind in (covimap.Map, covimap.Model, covimap.Result):
        names = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
        yield from (f"{kind.__name__}.{name}" for name in sorted(names) if name[0] != "_")


def bus_lines():
    for kind in get_args(public_messages.Request | public_messages.Reply | public_messages.Event):
        fields, tag = msgspec.structs.fields(kind), kind.__struct_config__.tag
        yield from (f"{tag} has {field.name}" for field in fields)
        if kind in get_args(public_messages.Request):
            yield f"{tag} needs {[field.name for field in fields if field.required]}"


def _parameter_lines(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    yield f"{name}() needs {[p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_POSITIONAL]}"
    for place, p in enumerate(parameters):
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY):
            yield f"{name}({p.name}=)"
        if p.kind != p.KEYWORD_ONLY:
            yield f"{name}({'*' * (p.kind == p.VAR_POSITIONAL)}{p.name} at {place})"


def route_lines(openapi):
    for path, methods in openapi["paths"].items():
        for method, operation in methods.items():
            route = f"{method.upper()} {path}"
            parameters = operation.get("parameters", [])
            yield f"{route} needs {sorted(p['name'] for p in parameters if p['required'])}"
            yield from (f"{route} takes {p['name']} in its {p['in']}" for p in parameters)
            for media, body in operation.get("requestBody", {}).get("content", {}).items():
                yield from (f"{route} takes {field} as {media}" for field in body["schema"].get("properties", ()))
            yield from (f"{route} gives {status}" for status in operation["responses"] if status.startswith("2"))


def json_lines(value, path=""):
    """Every key with the kind of its value."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from json_lines(inner, f"{path}.{key}")
    elif isinstance(value, list):
        yield f"{path} is a list"
        for inner in value:
            yield from json_lines(inner, f"{path}[]")
    else:
        kinds = {bool: "a boolean", int: "a number", float: "a number", str: "text", type(None): "null"}
        yield f"{path} is {kinds[type(value)]}"
