"""What a user is told while kernels compile, and where the disk or the memory fails."""

import os
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from cosim.cli import app
from evaluator import compiled
from evaluator.methods import evaluation

KERNELS = """
from evaluator.compiled import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def halve(x):
    return x / 2

print(halve(double(21.0)))
"""


def run(folder, **env):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "kernels.py"], cwd=folder, env=inherited | env, capture_output=True, text=True
    )
    assert done.stdout == "21.0\n", done.stderr
    return done.stderr


def test_only_the_first_run_says_that_it_compiles(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    (notice,) = run(tmp_path).splitlines()
    assert notice.startswith("Compiling") and "Later runs load them" in notice
    assert run(tmp_path) == ""


def test_a_changed_constant_in_another_file_reaches_the_kernels(tmp_path):
    (tmp_path / "kernels.py").write_text("from factor import FACTOR" + KERNELS.replace("2 * x", "FACTOR * x"))
    (tmp_path / "factor.py").write_text("FACTOR = -2")
    subprocess.run([sys.executable, "-B", "kernels.py"], cwd=tmp_path, capture_output=True, check=True)
    (tmp_path / "factor.py").write_text("FACTOR = 2")
    assert run(tmp_path).startswith("Compiling")


def test_kernels_run_where_no_folder_can_keep_them(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    # Files in the folders' places stop root too, which permissions would not.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    home = str(tmp_path / "home")
    assert "NUMBA_CACHE_DIR" in run(tmp_path, HOME=home, XDG_CACHE_HOME=home)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_an_empty_file_in_the_cache_is_compiled_again_and_replaced(tmp_path, ending):
    (tmp_path / "kernels.py").write_text(KERNELS)
    run(tmp_path)
    next(tmp_path.glob(f"__pycache__/*.{ending}")).write_bytes(b"")
    assert run(tmp_path).startswith("Compiling")
    assert run(tmp_path) == ""


def test_kernels_run_where_the_disk_is_full(tmp_path):
    pytest.importorskip("resource")
    full = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))\n"
    (tmp_path / "kernels.py").write_text(KERNELS.replace("print(", full + "print("))
    assert run(tmp_path).count("NUMBA_CACHE_DIR") == 1


@pytest.mark.parametrize("command", ["evaluate", "run"])
def test_running_out_of_memory_says_what_to_shrink(monkeypatch, command):
    monkeypatch.setattr("evaluator.methods.evaluation.evaluate_prepared", lambda *_: np.empty(2**58))
    result = CliRunner().invoke(app, [command, "paper-day"])
    assert result.exit_code == 1 and isinstance(result.exception, SystemExit)
    assert "out of memory" in result.stderr and "time.window_min" in result.stderr


SHARED = """
from evaluator.first_run import load_or_compile
from kernels import double, halve
import glob, time, evaluator.compiled as compiled

compile_ = compiled.Call.compile

def after_the_child(call):
    # It takes the larger kernel as soon as it is ready.
    while not glob.glob("cache/*/*.nbc"):
        time.sleep(0.05)
    compile_(call)

compiled.Call.compile = after_the_child
load_or_compile(lambda: halve(double(21.0)))
print(halve(double(21.0)), sum(len(one.compiled.stats.cache_hits) for one in (double, halve)))
"""


def test_a_second_process_compiles_its_share(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS.replace("print(halve(double(21.0)))", ""))
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", SHARED], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=120
    )
    assert done.stdout == "21.0 1\n", done.stderr


def test_the_rehearsal_lists_the_kernels_as_they_are_called(monkeypatch):
    """Or else each would be compiled twice."""
    works = []
    evaluation._warmed_up()
    monkeypatch.setattr(evaluation, "load_or_compile", works.append)
    evaluation._warmed_up.__wrapped__()

    def missing_at_first():
        if compiled._only_loading.get():
            raise compiled._NotOnDisk
        works[0]()

    calls = compiled.calls_to_compile(missing_at_first)
    assert {"dense_response", "make_viable", "_best_earnings"} <= {call.name for call in calls}
    assert [call for call in calls if call.signature not in call._dispatcher.signatures] == []
