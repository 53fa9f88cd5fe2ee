import re
import sys

import pytest

import jaxopt_local as jo
from jaxopt_local._command_line import main

pytestmark = pytest.mark.usefixtures("jax_defaults")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    model = "def loss(x):\n    return ((x**2 - 1) ** 2 + x / 10).sum()\n"
    model += "\ndef vector(x):\n    return x\n"
    (tmp_path / "model.py").write_text(
        model + "\ndef short(x):\n    return x.nothing\n", "utf-8-sig"
    )
    (tmp_path / "broken.py").write_text("def loss(:\n")
    return tmp_path


def test_a_users_function_gets_a_table_and_a_picture(folder, capsys):
    flags = "--problem model.py:loss --dim 1 --box -2e0 2 --methods newton --starts 50 --seed 3"
    assert main([*flags.split(), "--plot", "out.png"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].split()[:3] == ["newton", "Newton's", "method:"]
    row = next(line for line in lines if line.startswith("newton"))
    _, value, status, share, *_ = row.split()
    assert (float(value), status) == (pytest.approx(-0.100617, abs=1e-6), "CONVERGED")
    assert 30 <= int(share.rstrip("%")) <= 70
    assert (folder / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_users_method_gets_profiles_on_a_collection(folder, capsys, monkeypatch):
    small = jo.problems.collection("multimodal")[:4]
    monkeypatch.setattr(jo.problems, "collection", {"multimodal": small}.get)
    (folder / "mine.py").write_text(
        "import jaxopt_local as jo\n\nclass Steepest(jo.Descent):\n"
        "    def direction(self, problem, memory, turn):\n"
        "        return jo.Direction(memory, -turn.g)\n"
    )
    flags = "--collection multimodal --methods mine.py:Steepest --plot out.png --progress"
    assert main(flags.split()) == 0
    shown = capsys.readouterr()
    assert re.search(r"^mine.py:Steepest +[234] of 4 ", shown.out, re.MULTILINE)
    assert "4/4" in shown.err and (folder / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--nonsense", "unrecognized"),
        ("--collection cute", "'mgh' and 'multimodal'"),
        ("--collection mgh --dim 3", "leave --dim out"),
        ("--methods model.py:loss", "method"),
        ("--starts 0", "above 0"),
        ("--seed -1", "whole number"),
        ("--methods bfgs,newtn", "Did you mean 'newton'"),
        ("--problem rastrign", "Did you mean rastrigin"),
        ("--problem branin --dim 3", "has 2 variables"),
        ("--problem model.py", "name the function"),
        ("--problem missing.py:loss", "no file missing.py"),
        ("--problem broken.py:loss", "SyntaxError"),
        ("--problem model.py:other", "no function 'other'"),
        ("--problem model.py:loss", "--dim N and --box"),
        ("--problem model.py:loss --dim 2 --box 1 -1", "LOWER at or below UPPER"),
        ("--problem model.py:loss --dim 2 --box -1,0,0 1", "one number, or 2"),
        ("--problem model.py:vector --dim 2 --box 0 1", "must return a scalar"),
        ("--problem model.py:short --dim 2 --box 0 1", "AttributeError"),
        ("--plot picture.doc", "plot.png"),
        ("--plot nowhere/picture.png", "no folder nowhere"),
    ],
)
def test_a_bad_flag_or_file_gets_one_line(flags, cause, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(flags.split())
    assert stopped.value.code == 2
    assert re.fullmatch(f"error: .*{cause}.*\n", capsys.readouterr().err)


def test_a_missing_extra_says_what_to_install(monkeypatch, capsys):
    for module in ("matplotlib.figure", "tqdm.auto"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SystemExit):
        main(["--plot", "out.png"])
    assert "pip install matplotlib" in capsys.readouterr().err
    with pytest.raises(ImportError, match="pip install tqdm"):
        jo.minimize(lambda x: x**2, 1.0, progress=True)
