"""The examples, and the code in the README and the manual, run and print what is shown."""

import re
import runpy
import shutil
import sys

import pytest
from matplotlib import pyplot

import exptests as et
from tests.helpers import EVERY_TEST, ROOT, censored_forms

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e-?\d+)?")
# Each script, its arguments, and something that it must print.
EXAMPLES = {
    "quickstart": ([], "The Cox model is rejected at the 5% level. pnodes is not linear"),
    "life_test": ([], "hazard is rising"),
    "survival_models": ([], r"log-normal +p = \S+ +rejected"),
    "warranty": ([], r"(?s)Exponentiality is rejected.*Fits best: log-normal"),
    "new_test": ([], "median +KS +shape"),
    "new_distribution": ([], "30%-cured Weibull"),
    "new_check": ([], "0.03 The coefficient of variation is 0.73"),
    "reproduce_power_tables": (["--papers", "smuts2019", "--replications", "200"], "270 cells"),
}


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.integration
@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in read(p)], ids=lambda p: p.name)
def test_code_blocks(page, capsys, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(read(page)):
        exec(code, namespace)
        printed = capsys.readouterr().out
        assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
        # Another processor's rounding can move a p-value by a draw or two.
        numbers = [list(map(float, NUMBER.findall(text))) for text in (printed, shown)]
        assert numbers[0] == pytest.approx(numbers[1], rel=0.01, abs=3e-4)
    pyplot.close("all")


@pytest.mark.integration
@pytest.mark.parametrize(
    "name", sorted({path.stem for path in (ROOT / "examples").glob("*.py")} - {"papers"})
)
@pytest.mark.usefixtures("own_registry")
def test_examples(name, capsys, monkeypatch):
    arguments, expected = EXAMPLES[name]
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.parametrize("kind", EVERY_TEST)
def test_the_catalogue_is_true(kind):
    (row,) = re.findall(rf"^\| `{kind.__name__}\b.*", read(ROOT / "docs" / "catalogue.md"), re.M)
    traits = kind()._traits()
    known = {"exact": traits.exact, "asymptotic": traits.limit, "simulated": traits.scaling}
    expected = [name for name, has in known.items() if has] + [*censored_forms(kind())[:1]]
    assert row.split("|")[3].strip().lower() == ", ".join(expected)
    assert ("↕" in row) == ("alternative" in kind().get_params())


def test_the_manual_is_short():
    words = {page.name: len(read(page).split()) for page in PAGES}
    assert words["validation.md"] <= 3000
    assert sum(words.values()) < 22_000


def test_the_paths_and_classes_in_the_architecture_exist():
    page, package = read(ROOT / "docs" / "architecture.md"), ROOT / "exptests"
    paths = set(re.findall(r"`(_\w+/[\w/.]*)`", page))
    assert len(paths) > 5
    assert [path for path in paths if not (package / path).exists()] == []
    source = "".join(map(read, package.rglob("*.py")))
    picture = re.search(r"```text\n(.*?)```", page, re.DOTALL)[1]
    classes = set(re.findall(r"\b[A-Z][a-z]\w+", picture))
    assert len(classes) > 5
    assert all(re.search(rf"^class {name}\b", source, re.M) for name in classes)


def test_the_reference_and_the_readme_list_everything():
    listed = re.findall(r"^::: exptests\.(\w+)$", read(ROOT / "docs" / "api.md"), re.M)
    # The page gathers the tests itself, by the ending of their names.
    gathered = [kind.__name__ for kind in et.all_tests() if kind.__name__.endswith("Test")]
    assert sorted(listed + gathered) == sorted(et.__all__)
    for page in PAGES[1:]:
        assert f"(docs/{page.name})" in read(PAGES[0])
