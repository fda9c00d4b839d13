"""List the public interface. Run as a script, this writes public_interface.txt again."""

import inspect
from argparse import _SubParsersAction
from pathlib import Path

import cnptools as cnp
from cnptools.cli.parser import parser

PINNED = Path(__file__).with_name("public_interface.txt")
# The other classes are results, which only the functions make.
MADE_BY_USERS = {
    "Analysis",
    "Covariance",
    "Model",
    "Parameter",
    "Provenance",
    "Statistic",
}


def signature(function):
    """Names, kinds and defaults. Annotations may change without breaking a program."""
    whole = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in whole.parameters.values()]
    return str(inspect.Signature(bare))


def of_class(name, kind):
    if issubclass(kind, BaseException):
        yield f"{name}, a kind of {kind.__base__.__name__}"
        return
    yield name + (signature(kind) if name in MADE_BY_USERS else "")
    members = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    for member in sorted(each for each in members if not each.startswith("_")):
        value = getattr(kind, member, None)
        yield f"{name}.{member}{signature(value) if callable(value) else ''}"


def of_module(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from of_module(value, f"{name}.")
        elif inspect.isclass(value):
            yield from of_class(name, value)
        else:
            yield f"{prefix}{name}{signature(value)}"


def of_command(command):
    for action in command._actions:
        if isinstance(action, _SubParsersAction):
            for each in action.choices.values():
                yield from of_command(each)
        elif "-h" not in action.option_strings:
            words = [
                ", ".join(action.option_strings),
                action.metavar,
                *(action.choices or ()),
            ]
            yield " ".join(filter(None, [command.prog, *words]))


def lines():
    return [*of_module(cnp), *of_command(parser())]


if __name__ == "__main__":
    PINNED.write_text("\n".join(lines()) + "\n", encoding="utf-8")
