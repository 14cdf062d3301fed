"""Install the last commit as users would, outside the checkout, and run the main job.

Usage: ``python validation/installation.py PYTHON...``. Each interpreter gets a wheel and then a git
URL, with no extras, and runs them read-only. The first also runs the tests on the lowest declared
versions of the dependencies.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PRICES = (
    "from tailparity.io import demo_returns; (1 + demo_returns()).cumprod().to_csv('prices.csv')"
)
# Root may write anywhere, unless it gives up the right.
AS_A_USER = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []


def run(*command: object, **options: object) -> str:
    """Run a command and return its output. A failure ends the check."""
    return subprocess.check_output([*map(str, command)], text=True, **options)


def main_job(home: Path) -> None:
    """Run `allocate` with the environment, the home folder and the working folder read-only."""
    run(home / "bin/python", "-c", PRICES, cwd=home)
    command = [*AS_A_USER, home / "bin/tailparity", "allocate", "prices.csv"]
    options = {"cwd": home, "env": {"HOME": str(home), "PATH": os.environ["PATH"]}}
    run("chmod", "-R", "a-w", home)
    try:
        output = json.loads(run(*command, "--model", "comfort", "--format", "json", **options))
        refusal = subprocess.run(
            [*command, "--report", "r.html"], capture_output=True, text=True, **options
        )
    finally:
        run("chmod", "-R", "u+w", home)
    assert max(abs(share - 1 / 3) for share in output["shares"].values()) < 1e-9
    assert "pip install 'tailparity[plot]'" in refusal.stderr
    assert not [*home.rglob("*.nbi")], "something was written"


def lowest_versions(python: str, clone: Path) -> None:
    """Run the tests on the lowest declared version of each dependency."""
    pins = re.findall(r"^    ([\w-]+)>=([\d.]+)$", (clone / "setup.cfg").read_text(), re.MULTILINE)
    home = clone.parent / "lowest"
    run(python, "-m", "venv", home)
    run(home / "bin/pip", "install", "-q", "-e", f"{clone}[dev]", *map("==".join, pins))
    subprocess.run([home / "bin/pytest", "-q"], cwd=clone, check=True)


def main(pythons: list[str], folder: Path) -> None:
    """Install and run the package with each interpreter, and print each step that passes."""
    clone = folder / "clone"
    run("git", "clone", "-q", ROOT, clone)
    for number, python in enumerate(pythons):
        home = folder / str(number)
        run(python, "-m", "venv", home)
        pip = home / "bin/pip"
        version = run(python, "--version").strip()
        run(pip, "wheel", "-q", "--no-deps", "-w", folder, clone)
        for name, source in (
            ("wheel", *folder.glob("*.whl")),
            ("git URL", f"git+{clone.as_uri()}"),
        ):
            run(pip, "install", "-q", source)
            main_job(home)
            run(pip, "uninstall", "-qy", "tailparity")
            print(f"{version}, {name}: passed", flush=True)
    lowest_versions(pythons[0], clone)
    print("Lowest versions: passed")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:], Path(scratch))
