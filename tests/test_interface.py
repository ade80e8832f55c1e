"""The interface of each release: every name, parameter, default and flag. Add a file, and never change one."""

import ast
import functools
import inspect
import json
from pathlib import Path

import pytest

import gtfhsr
from gtfhsr.cli import _parser
from gtfhsr.ops.recoverability import Recoverability
from gtfhsr.pipeline.job import Outcome
from gtfhsr.pipeline.options import Options

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("interface-*.json"))]
# Users get these as results, or pass their fields to `fuse_files`.
UNEXPORTED = {"Outcome": Outcome, "Recoverability": Recoverability, "Options": Options}


def released(part):
    return [pytest.param(name, value, id=name) for release in RELEASES for name, value in release[part].items()]


def resolved(name):
    first, *rest = name.split(".")
    return functools.reduce(getattr, rest, UNEXPORTED.get(first) or getattr(gtfhsr, first))


def test_names():
    assert RELEASES and all(set(release["names"].split()) <= set(gtfhsr.__all__) for release in RELEASES)


@pytest.mark.parametrize(("name", "signature"), released("signatures"))
def test_a_released_call_still_binds_with_the_same_defaults(name, signature):
    old, new = ast.parse(f"def f{signature}: ...").body[0].args, inspect.signature(resolved(name))
    positional, keywords = ([argument.arg for argument in part] for part in (old.args, old.kwonlyargs))
    assert list(new.parameters)[: len(positional)] == positional
    assert list(new.bind(*positional).arguments) == positional
    new.bind(**dict.fromkeys(positional + keywords + ["any_option"] * bool(old.kwarg)))
    for parameter, default in [*zip(positional[::-1], old.defaults[::-1]), *zip(keywords, old.kw_defaults)]:
        found_from_the_pair = parameter == "boundary" and new.parameters[parameter].default is None
        assert found_from_the_pair or new.parameters[parameter].default == ast.literal_eval(default)


@pytest.mark.parametrize(("name", "attributes"), released("attributes"))
def test_attributes(name, attributes):
    assert set(attributes) <= set(dir(resolved(name)))


@pytest.mark.parametrize(("command", "words"), released("commands"))
def test_flags_and_their_choices(command, words):
    actions = _parser()._subparsers._group_actions[0].choices[command]._actions
    choices = {word: action.choices for action in actions for word in action.option_strings or [action.dest]}
    old = dict(word.partition("=")[::2] for word in words.split())
    for word, allowed in old.items():
        assert choices[word] is None or (allowed and set(allowed.split("|")) <= set(choices[word]))
    assert all({*action.option_strings, action.dest} & {*old} for action in actions if action.required)
