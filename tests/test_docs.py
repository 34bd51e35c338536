"""The README's and the manual's code runs, and their links lead somewhere."""

import os
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from epifem.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    """(language, the rest of the opening line, the text)."""
    return re.findall(r"^```(\w*) ?(.*)\n((?s:.*?))^```$", page.read_text(encoding="utf-8"), re.MULTILINE)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epifem.EpifemWarning")
@each_page
def test_code_runs(page, tmp_path, monkeypatch):
    """`python` blocks share a namespace, a `toml` block with a name is saved, and `console` blocks run."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace, notes = {"__name__": "__main__"}, []
    monkeypatch.setattr("epifem.simulation.notes.warn", notes.append)
    for language, name, text in blocks(page):
        if language == "python":
            exec(compile(text, str(page), "exec"), namespace)
        elif language == "py":
            compile(text, str(page), "exec")
        elif language == "toml":
            tomllib.loads(text)
            if name:
                with open(name, "a", encoding="utf-8") as file:
                    file.write(text)
        elif language == "console":
            for line in re.findall(r"^\$ (.*)", text.replace("\\\n", ""), re.MULTILINE):
                program, *words = shlex.split(line, comments=True)
                if program == "cd":
                    os.chdir(*words)
                    continue
                assert program == "epifem"
                result = CliRunner().invoke(main, words, catch_exceptions=False)
                assert result.exit_code == 0, f"{line}\n{result.output}"
    assert notes == []


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?ms)^```.*?^```$|`[^`\n]*`", "", page.read_text(encoding="utf-8"))
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (
                link
            )


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
