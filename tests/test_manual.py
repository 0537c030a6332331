"""The manual's snippets and commands work as written.

Each page runs from top to bottom in an empty folder, and its snippets share their variables. A
`text` block shows output of the block before it, whose words must appear there in that order.
A comment before a block changes what happens to it:

    <!-- not run: REASON -->    only its commands' flags and its imports from gpsbl are checked
    <!-- file: NAME -->         it is saved under that name
"""

import contextlib
import io
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from gpsbl.cli import main

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EVERY_PAGE = [*MANUAL, *sorted(ROOT.glob("benchmarks/*.md")), ROOT / "examples" / "README.md"]
BLOCK = re.compile(r"^(?:<!-- (not run|file): ([^\n]+) -->\n)?```(\w+)\n(.*?)^```", re.M | re.S)


def each_page(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page):
    """Return (mark, its argument, language, text) for each fenced block."""
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def commands(script):
    lines = re.split(r"\n|&&", script.replace("\\\n", " "))
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def run_command(program, *arguments):
    """Return what the command prints. Most run in this process, which saves their imports."""
    if program == "cp":
        shutil.copy(*arguments)
        return ""
    if program == ".venv/bin/python" and arguments[0].startswith("examples/"):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "argv", list(arguments))
            return printed_by(runpy.run_path, arguments[0], run_name="__main__")
    if program == "./run" and arguments[0] not in ("grcc", "sweep"):
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output
    flags = {"./run": ["-P", "-m", "gpsbl"], ".venv/bin/python": []}[program]
    done = subprocess.run(
        [sys.executable, *flags, *arguments],
        env=os.environ | {"HOME": str(Path.cwd())},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def printed_by(function, *arguments, **keywords):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        function(*arguments, **keywords)
    return output.getvalue()


def missing_lines(shown, printed):
    """Return the lines of `shown` whose words no printed line has. Figures may differ."""
    patterns = {line: ".*".join(re.findall(r"[A-Za-z]{2,}", line)) for line in shown.splitlines()}
    return [line for line, pattern in patterns.items() if not re.search(pattern, printed)]


def run_page(page):
    names, printed = {}, ""
    for mark, argument, language, text in blocks(page):
        if mark == "not run":
            if language == "python":
                exec("\n".join(re.findall(r"^from gpsbl.*", text, re.M)), {})
        elif mark == "file":
            Path(argument).write_text(text, encoding="utf-8")
        elif language == "python":
            printed = printed_by(exec, compile(text, page.name, "exec"), names)
        elif language == "sh":
            printed = "".join(run_command(*words) for words in commands(text))
        elif language == "text":
            assert missing_lines(text, printed) == [], printed


@each_page([page for page in MANUAL if blocks(page)])
def test_the_page_runs_as_written(page, tmp_path, monkeypatch):
    if any(re.search("gnuradio|examples/", text) for *_, text in blocks(page)):
        pytest.importorskip("gnuradio.gr")
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(ROOT / "examples")
    run_page(page)


def check_flags(name, *arguments):
    """Raise click.UsageError if there is no such command, or if it lacks one of the flags."""
    if name not in ("setup", "test", "COMMAND"):
        _, command, _ = main.resolve_command(click.Context(main), [name])
        context = click.Context(command, **command.context_settings)
        flags = {flag for option in command.get_params(context) for flag in option.opts}
        flags |= {flag for option in command.params for flag in option.secondary_opts}
        unknown = [word for word in arguments if re.match("--?[a-z]", word) and word not in flags]
        if unknown and not context.ignore_unknown_options:
            raise click.NoSuchOption(unknown[0])


@each_page(EVERY_PAGE)
def test_every_command_that_is_named_has_its_flags(page):
    scripts = [text for _, _, language, text in blocks(page) if language == "sh"]
    scripts += re.findall(r"`(?:xvfb-run )?((?:\./run|gpsbl) [^`\n]+)`", page.read_text("utf-8"))
    for program, *arguments in commands("\n".join(scripts)):
        if program in ("./run", "gpsbl"):
            check_flags(*arguments)


@each_page(MANUAL)
def test_every_flag_in_the_prose_exists(page):
    sources = [*ROOT.glob("python/gpsbl/cli/*.py"), *ROOT.glob("examples/*.*")]
    source = "".join(path.read_text("utf-8") for path in sources).replace("_", "-")
    flags = re.findall(r"`(--[a-z-]+)", page.read_text("utf-8"))
    declared = r"{0}\b|name: {1}\n"  # by a command or a script, or as a flowgraph's parameter
    assert [f for f in flags if not re.search(declared.format(f, f[2:]), source)] == []


def test_a_wrong_flag_command_or_output_is_noticed(tmp_path):
    with pytest.raises(click.UsageError, match="--pilot"):
        check_flags("estimate", "rx.dat", "--pilot", "zc:5,19")
    with pytest.raises(click.UsageError, match="estimates"):
        check_flags("estimates")
    (page := tmp_path / "a.md").write_text("```python\nprint('EVM 3')\n```\n```text\nBER 3\n```\n")
    with pytest.raises(AssertionError):
        run_page(page)
