"""Run the commands of the walk-throughs, and hold the pages to what they print."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page):
    text = (DOCS / page).read_text(encoding="utf-8")
    return re.findall(r"^```(\w*)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def follow(page):
    """Give each command's exit status. A `text` block is an excerpt of the output, with ... for any words."""
    statuses, output = [], ""
    for language, block in blocks(page):
        lines = block.replace("\\\n", "").splitlines()
        if language == "sh":
            output = ""
            for program, *arguments in map(shlex.split, lines):
                assert program == "cosim"
                result = CliRunner().invoke(app, arguments, catch_exceptions=False)
                statuses.append(result.exit_code)
                output += result.stdout
        else:
            for line in lines:
                pattern = ".+".join(map(re.escape, line.split("...")))
                assert re.search(f"^{pattern}$", output, re.MULTILINE), f"{page}: {line}\n{output}"
    return statuses


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_delay_study():
    assert follow("delay-study.md") == [0] * 6
    assert Path("morning.html").is_file() and Path("delays/report.html").is_file()
    delivered = pd.read_csv("delays/results.csv").pivot_table(
        "periods_delivered", "communication.latency_s", "communication.loss", aggfunc="sum"
    )
    shares = delivered / 32
    assert shares.loc[0, 0] == 1
    # The page gives these in round figures.
    assert [shares.loc[10, 0], shares.loc[30, 0], shares.loc[0, 0.05]] == pytest.approx(
        [0.8, 0.5, 0.9], abs=0.07
    )


def test_on_off_day():
    assert follow("on-off-day.md") == [0, 0, 1, 0]


def test_rough_day():
    assert follow("delivery.md") == [0] * 4
    assert "Where the width went" in Path("rough.html").read_text(encoding="utf-8")
    delivery = cosim.load("rough.h5").summary.delivery
    # The page gives these in round figures.
    assert [delivery["width_kw"], delivery["full_width_kw"]] == pytest.approx([85, 330], rel=0.1)
    assert delivery["costs_kw"]["link"] > sum(delivery["costs_kw"].values()) / 2


def test_extending():
    names = {}
    for language, block in blocks("extending.md"):
        if language == "csv":
            Path("bid.csv").write_text(block)
        elif language == "python":
            exec(block, names)
        else:
            (_, *arguments) = shlex.split(block)
            assert "4 of 4 periods delivered" in CliRunner().invoke(app, arguments).stdout
    assert (names["day"].ok, names["day"].periods_delivered) == (True, 96)
    assert 20 < names["day"].mean_width_kw < 80
    assert names["check"].holds
    assert names["balanced"].ok
    commands_kw = cosim.load("balanced.h5").periods.command_kw
    assert (commands_kw > 0).tolist()[:2] == [True, False]
    plain = cosim.run("delay-study", overrides={"time.duration_min": 60})
    assert names["smoothed"].rms_error_kw > 1.2 * plain.rms_error_kw
