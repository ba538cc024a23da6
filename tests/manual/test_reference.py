"""The reference describes every public name, and says what the docstrings and the command's help say today."""

import dataclasses
import re

import pytest

import subduck

import generate_reference as reference

PUBLIC = reference.public_objects()


def described(entries):
    return sorted(name for names, description in entries.items() if description for name in names)


@pytest.mark.parametrize("page", reference.PAGES)
def test_the_page_is_current(page):
    is_current = (reference.DOCS / page).read_text("utf-8") == reference.generated(page)
    assert is_current, f"docs/{page} is stale. Run `make reference`, and commit the page."


def test_every_public_name_is_under_one_topic():
    listed = [name for _, names in reference.TOPICS.values() for name in names.split()]
    assert sorted(listed) == sorted(PUBLIC), "List each name once in TOPICS, in scripts/generate_reference.py."


def test_every_public_name_has_a_docstring():
    assert [name for name, value in PUBLIC.items() if not reference.Docstring.of(value).paragraphs] == []


def test_the_arguments_described_are_those_of_the_signature():
    for name, value in PUBLIC.items():
        arguments = sorted(parameter.name for parameter in reference.parameters(value) or [])
        assert described(reference.Docstring.of(value).arguments) == arguments, f"Mend the Args of {name}."


def test_the_attributes_described_are_the_fields_of_a_result():
    for name, value in PUBLIC.items():
        if dataclasses.is_dataclass(value) and reference.parameters(value) is None:
            fields = sorted(field.name for field in dataclasses.fields(value))
            assert described(reference.Docstring.of(value).attributes) == fields, f"Mend the Attributes of {name}."


def test_every_argument_of_the_command_has_help():
    for name, command in reference.commands().items():
        assert [action.dest for action in command._actions if not action.help] == [], name


@pytest.mark.parametrize(("option", "names"), [("model", subduck.models.NAMED), ("method", subduck.methods.NAMED)])
def test_every_model_and_method_is_named(option, names):
    in_python = reference.Docstring.of(subduck.fit).arguments[option,]
    (in_command,) = (action.help for action in reference.commands()["fit"]._actions if action.dest == option)
    for description in (in_python, in_command):
        assert set(names) - set(re.findall(r"\w+", description)) == set()


def test_an_inherited_or_automatic_docstring_does_not_count():
    @dataclasses.dataclass(frozen=True)
    class Undescribed(subduck.Logistic):
        pass

    class UndescribedError(subduck.DataError):
        pass

    assert not reference.Docstring.of(Undescribed).paragraphs
    assert not reference.Docstring.of(UndescribedError).paragraphs
