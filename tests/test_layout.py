"""The rules of the layout: imports run one way, and every package is installed."""

import ast
import importlib.util
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["core", "configs", "models", "stream", "tools"]
FORBIDDEN = {
    "core": {"confluent_kafka", "zuko", "argparse"},
    "configs": {"confluent_kafka", "argparse"},
    "models": {"confluent_kafka", "argparse"},
    "stream": {"argparse"},
    "tools": set(),
}


def package_of(path):
    return ".".join(["chirpwatch", *path.relative_to(ROOT).parts[:-1]])


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), package_of(path)
            )
            yield from (f"{base}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    above = LAYERS[LAYERS.index(layer) + 1 :]
    for path in (ROOT / layer).rglob("*.py"):
        for name in imports_of(path):
            top, second, *_ = [*name.split("."), ""]
            assert top not in FORBIDDEN[layer] | {"pickle"}, f"{path} imports {name}"
            assert not (top == "chirpwatch" and second in above), f"{path} imports {name}"


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {package_of(path) for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}
    assert found - {"chirpwatch.tools.root"} == set(listed) - {"chirpwatch"}
