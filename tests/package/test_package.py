"""The package as a whole: how it installs, what it loads, and which way its imports run."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

import exptests as et
from tests.helpers import ROOT

# Each may import only from itself and from the rows above it.
LAYERS = [
    ["_types", "_exceptions", "_parameter_checks", "_base_estimator", "datasets"],
    ["_messages", "_work", "distributions"],
    ["_numerics"],
    ["_data", "_distributions"],
    ["_design", "_resampling"],
    ["_recording"],
    ["_models"],
    ["_pvalues"],
    ["_intervals"],
    ["_report"],
    ["_statistics"],
    ["_checks", "_power"],
    ["_interop", "plots"],
    ["_estimators"],
    ["__init__"],
]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_run_one_way():
    height = {name: row for row, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "exptests").rglob("*.py"):
        layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for top, *rest in imported(path):
            if top == "exptests" and rest[0] != layer:
                assert height[rest[0]] < height[layer], (path, rest)
            assert top != "lifelines" or path.parent.name == "lifelines_io", path


@pytest.mark.integration
def test_neither_importing_nor_testing_loads_lifelines_or_matplotlib():
    code = (
        "import sys, exptests as et;"
        "et.CoxSnellAdapter().fit(et.datasets.load_ph_weibull(), 'time').result_.summary();"
        "print([name for name in ('lifelines', 'matplotlib') if name in sys.modules])"
    )
    assert run(sys.executable, "-c", code).strip() == "[]"


def test_everything_public_is_listed_and_documented():
    assert {name for name in vars(et) if not name.startswith("_")} == set(et.__all__)
    assert all(getattr(et, name).__doc__ for name in et.__all__)


def test_the_sdist_ships_no_tests():
    """setuptools would take those at the top of the folder, without the helpers that they need."""
    assert not list((ROOT / "tests").glob("test*.py"))


@pytest.mark.integration
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_elsewhere_it_runs_the_quickstart(source, tmp_path):
    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(ROOT / "exptests", project / "exptests", ignore=lambda *_: ["__pycache__"])
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, project)
    pip, offline = (
        (sys.executable, "-m", "pip"),
        ("--no-deps", "--no-index", "--no-build-isolation"),
    )
    if source == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, project)
        (target,) = tmp_path.glob("*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Test"]):
            run("git", *step, cwd=project)
        target = f"git+{project.as_uri()}"
    run(*pip, "install", *offline, "--target", site, target)
    code = (ROOT / "examples" / "quickstart.py").read_text() + "print(datasets.__file__)"
    output = run(sys.executable, "-c", code, cwd=site, env=os.environ | {"PYTHONPATH": str(site)})
    assert "Exponentiality is rejected" in output
    assert str(site) in output
    assert len(list(site.glob("exptests/datasets/*.csv"))) == 12
    assert (site / "exptests" / "py.typed").exists()
