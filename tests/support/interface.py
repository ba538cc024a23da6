"""The public interface as plain data, so that a release's can be kept and compared with today's."""

import argparse
import dataclasses
import inspect

import subduck
import subduck.cli
import subduck.sklearn

import tables


def parameters(function):
    """Per parameter, its position (None if it is keyword-only) and its default (None if it has none)."""
    found = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        found[parameter.name] = {
            "position": None if parameter.kind is parameter.KEYWORD_ONLY else position,
            "default": None if parameter.default is parameter.empty else repr(parameter.default),
        }
    return found


def members(label, instance):
    own = [kind for kind in type(instance).__mro__ if kind.__module__.startswith("subduck")]
    names = {name for kind in own for name in vars(kind)}
    if dataclasses.is_dataclass(instance):
        names |= {field.name for field in dataclasses.fields(instance)}
    found = {}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(type(instance), name, None)
        found[f"{label}.{name}"] = parameters(member) if inspect.isfunction(member) else {}
    return found


def commands():
    parser = subduck.cli._parser()
    (subcommands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    found = {}
    for name, command in {"": parser, **subcommands.choices}.items():
        flags = found[f"command {name}".strip()] = {}
        positional = [action for action in command._actions if not action.option_strings]
        for action in command._actions:
            position = positional.index(action) if action in positional else None
            for flag in action.option_strings or [f"argument {position}"]:
                flags[flag] = {"position": position, "default": None if action.required else repr(action.default)}
    return found


def describe():
    """Each public name, with its parameters or flags."""
    found = {}
    for name in subduck.__all__:
        value = getattr(subduck, name)
        found[name] = parameters(value) if inspect.isfunction(value) or dataclasses.is_dataclass(value) else {}
        if isinstance(value, type) and issubclass(value, Exception):
            found |= {f"{name} is a {parent.__name__}": {} for parent in value.__mro__[1:-2]}
    table = tables.simple(500)
    plan = subduck.plan("y ~ x", table)
    fit = plan.run()
    classifier = subduck.sklearn.SubduckClassifier
    instances = {
        "Plan": plan,
        "Fit": fit,
        "Fit.wald_test()": fit.wald_test("x = 0"),
        "Fit.evaluate()": fit.evaluate(table),
        "Fit.statements[0]": fit.statements[0],
        "SubduckClassifier": classifier(),
    }
    for label, instance in instances.items():
        found |= members(label, instance)
    found["SubduckClassifier"] = parameters(classifier)
    found |= {f"model={name!r}": {} for name in subduck.models.NAMED}
    found |= {f"method={name!r}": {} for name in subduck.methods.NAMED}
    return found | commands()
