"""The core names no plugin's kind, form or policy. What it needs to know, they declare."""

import ast
from pathlib import Path
from typing import get_args

import pytest

from vitalgate.api import Sampling
from vitalgate.api._signals import SIGNALS
from vitalgate.config.file import ConfigFile
from vitalgate.config.plugins import Plugins

ROOT = Path(__file__).parents[1]
AGENT = ROOT / "agent/vitalgate"
# A feature may serve one plugin, and a migration has to know what older versions stored.
OUTSIDE_THE_CORE = ("features/", "store/format3/", "store/schema.py")
OWN_NAMES = {"alarm", "reaction"}
# Devices speak these words, and a few are also the name of a kind.
DEVICES_WORDS = {*(each.name for each in SIGNALS), *get_args(Sampling)}


def declared_in(source):
    """The names that a plugin gives in so many words, even where only a config switches them on."""
    for call in (each for each in ast.walk(ast.parse(source)) if isinstance(each, ast.Call)):
        if getattr(call.func, "id", "") in ("Kind", "Form", "Policy"):
            named = [*call.args[:1], *(each.value for each in call.keywords if each.arg == "name")]
            yield from (each.value for each in named if isinstance(each, ast.Constant))


@pytest.fixture(scope="module")
def names():
    plugins = Plugins(ConfigFile(None))
    found = {*plugins.plan.kinds, *plugins.forms, *(each.name for each in plugins.policies)}
    for path in (*ROOT.glob("plugins/**/*.py"), *ROOT.glob("hardware/**/*.py")):
        found.update(declared_in(path.read_text("utf-8")))
    return found - OWN_NAMES


def named_in(sources, names):
    return [
        f"{path}:{node.lineno}: {node.value}"
        for path, source in sources.items()
        if not path.startswith(OUTSIDE_THE_CORE)
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Constant)
        and node.value in names
        and not (path == "api/_signals.py" and node.value in DEVICES_WORDS)
    ]


def test_the_core_names_none(names):
    sources = {
        path.relative_to(AGENT).as_posix(): path.read_text("utf-8") for path in AGENT.rglob("*.py")
    }
    assert {"wiring.py", "cli/main.py", "engine/core.py"} <= sources.keys()
    assert named_in(sources, names) == []


@pytest.mark.parametrize("path", ["engine/core.py", "api/_signals.py", "cli/main.py"])
@pytest.mark.parametrize("name", ["fall", "marker", "care", "access", "payment", "vehicle", "team"])
def test_a_planted_name_is_found(names, path, name):
    assert named_in({path: f"if each.name == {name!r}: pass"}, names) == [f"{path}:1: {name}"]
