"""The shape of the source: the order of its packages, and where compiler tricks may stand."""

import ast
import graphlib
import re

import pytest

from tests.helpers import ROOT

SOURCE = ROOT / "phi4rg"
# Each may import only from those before it.
ORDER = (
    "errors records plugins quiet_orbax moved __init__ numerics switch compile_cache backend "
    "lattice samplers rg flow cascade diagnostics fast engine analysis store results settings "
    "tuning streams jobs stages cli run"
)
PHYSICS = ("lattice", "samplers", "rg", "flow", "cascade")
COMPILER_HINT = re.compile(
    r"xla_|XLA|jax\.experimental|jax\.extend|barrier|on_cpu|default_backend|unroll=|bitcast|"
    r"promise_in_bounds|allow_negative_indices|unique_indices|custom_batching|compiler_options|"
    r"donate_|phi4rg\.fast"
)


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


FILES = {module_name(path): path for path in sorted(SOURCE.rglob("*.py"))}


def package_of(module):
    return (module.split(".") + ["__init__"])[1]  # noqa: RUF005


def imports_of(text):
    """The modules of phi4rg that some code imports, also inside its functions."""
    modules = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                modules.add(submodule if submodule in FILES else node.module)
    return {module for module in modules if module.partition(".")[0] == "phi4rg"}


GRAPH = {module: imports_of(path.read_text()) for module, path in FILES.items()}


def upward_imports(graph):
    rank = ORDER.split().index
    return [
        f"{module} imports {imported}"
        for module, imports in graph.items()
        for imported in imports
        if rank(package_of(imported)) > rank(package_of(module))
    ]


def test_each_package_imports_only_from_those_before_it():
    assert {package_of(module) for module in FILES} == set(ORDER.split())
    assert upward_imports(GRAPH) == []
    hidden = imports_of("def load():\n    from phi4rg.analysis import plots")
    assert upward_imports({"phi4rg.rg.kernel": hidden}) != []


def test_no_module_is_part_of_a_cycle_or_uses_an_old_path():
    assert set().union(*GRAPH.values()) <= FILES.keys()
    graphlib.TopologicalSorter(GRAPH).prepare()
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(GRAPH | {"phi4rg.errors": {"phi4rg.run"}}).prepare()


def test_the_store_does_not_analyse_and_the_analysis_does_not_compute_fields():
    for package, unwanted in {"store": {"analysis", "engine"}, "analysis": {"engine"}}.items():
        modules = [module for module in GRAPH if package_of(module) == package]
        imported = {package_of(name) for module in modules for name in GRAPH[module]}
        assert imported & unwanted == set()


def test_only_the_switch_reaches_the_fast_code():
    importers = {
        package_of(module)
        for module, imports in GRAPH.items()
        if any(package_of(imported) == "fast" for imported in imports)
    }
    assert importers == {"fast"}


def test_the_physics_holds_no_compiler_hint():
    hints = {
        module: COMPILER_HINT.findall(path.read_text())
        for module, path in FILES.items()
        if package_of(module) in PHYSICS
    }
    assert {module: words for module, words in hints.items() if words} == {}
    assert COMPILER_HINT.search(FILES["phi4rg.fast.ddhmc"].read_text())


def test_one_module_alone_uses_experimental_parts_of_jax():
    pattern = re.compile(r"jax\.(experimental|extend|_src)")
    users = [module for module, path in FILES.items() if pattern.search(path.read_text())]
    assert users == ["phi4rg.fast.compiler"]
