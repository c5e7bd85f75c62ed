"""Build the sdist and the wheel, install the wheel in a new environment, and run it outside the checkout."""

import json
import os
import subprocess
import sys
import tempfile
import tomllib
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check_contents(wheel: Path) -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    sources = {
        path.relative_to(ROOT).as_posix()
        for package in project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
        for path in (ROOT / package).rglob("*")
        if path.suffix in (".py", ".toml", ".typed")
    }
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    if packed != sources:
        sys.exit(f"The wheel lacks {sorted(sources - packed)} and has {sorted(packed - sources)} too many.")


def check_run(wheel: Path, folder: Path) -> None:
    venv.create(folder / "venv", with_pip=True, symlinks=os.name != "nt")
    scripts = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    env["COSIM_CACHE_DIR"] = str(folder / "cache")

    def call(program: str, *arguments: str) -> str:
        print(program, *arguments, flush=True)
        command = [scripts / program, *arguments]
        return subprocess.run(
            command, cwd=folder, env=env, check=True, stdout=subprocess.PIPE
        ).stdout.decode()

    call("python", "-m", "pip", "install", "-q", "--no-compile", str(wheel))
    verdict = json.loads(call("cosim", "run", "paper-day", "--strict", "--json", "--out", "day.h5"))
    call("cosim", "report", "day.h5")
    print(f"{wheel.name} delivered {verdict['periods_delivered']} of {verdict['periods']} periods.")


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="cosim-wheel-") as name:
        folder = Path(name)
        # This builds the wheel from the sdist, so it tries both.
        subprocess.run([sys.executable, "-m", "build", "--outdir", folder / "dist", ROOT], check=True)
        (wheel,) = folder.glob("dist/*.whl")
        check_contents(wheel)
        check_run(wheel, folder)
        (ROOT / "dist").mkdir(exist_ok=True)
        for built in folder.glob("dist/*"):
            (ROOT / "dist" / built.name).write_bytes(built.read_bytes())


if __name__ == "__main__":
    main()
