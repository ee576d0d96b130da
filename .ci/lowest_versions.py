"""Install jaxde with only its declared dependencies, at their lower bounds, and take a user's first steps.

Each step must end well and print nothing to stderr. As in a slim container, there is no pgrep.
Run it with the oldest Python that jaxde supports, since old releases have no wheels for new Pythons.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

TWO_WORKERS = """
import shutil
import jaxde

assert not shutil.which("pgrep")  # workers must end without it
sphere = jaxde.on_host(lambda x: ((x - 0.3) ** 2).sum(), workers=2)
assert jaxde.minimize(sphere, [-1, -1], 1, algorithm="de", max_evals=1000).fun < 1e-4
"""

# Above 600 variables, a descent uses Optax's L-BFGS.
LARGE_DESCENT = """
import sys
import jax.numpy as jnp
import jaxde

weights = jnp.linspace(1, 100, 700)
result = jaxde.minimize(lambda x: jnp.sum(weights * (x - 0.3) ** 2), [-1] * 700, 1, refine=True, max_evals=5000)
assert "optax" in sys.modules and result.fun < 1e-4, result.fun
"""

BENCH = "jaxde bench lshade de --dim 10 --functions 1,5 --runs 5 --max-evals 2000 --no-complexity --quiet"


def lowest_requirements() -> list[str]:
    """Each dependency of pyproject.toml, pinned to its lower bound."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    for requirement in declared:
        if not re.fullmatch(r"[\w.-]+>=[\d.]+", requirement):
            sys.exit(f"pyproject.toml has {requirement!r}: give it a lower bound and no other, as in 'name>=1.2'")
    return [requirement.replace(">=", "==") for requirement in declared]


def steps() -> dict[str, list[str]]:
    example = re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.S | re.M)[0]
    return {
        "the README's example": ["python", "-c", example],
        "a search on two workers": ["python", "-c", TWO_WORKERS],
        "a descent in 700 variables": ["python", "-c", LARGE_DESCENT],
        "jaxde bench": [*BENCH.split(), "--instance", "0"],
        "jaxde compare": "jaxde compare results/lshade results/de --out report".split(),
    }


def failed_steps(programs: Path, folder: Path) -> list[str]:
    """Take each step in `folder`, with only `programs` on the path."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"PATH": str(programs), "XDG_CACHE_HOME": str(folder / "cache"), "JAX_PLATFORMS": "cpu"}
    # Matplotlib may announce on stderr that it is building its font cache.
    subprocess.run(["python", "-c", "import matplotlib.font_manager"], env=environment, check=True)
    failed = []
    for name, command in steps().items():
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)
        if done.returncode or done.stderr:
            failed.append(name)
        print(f"{name}: exit status {done.returncode}\n{done.stderr}", end="", flush=True)
    return failed


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        venv.create(folder / "venv", with_pip=True, symlinks=True)
        programs = folder / "venv" / "bin"
        install = [str(programs / "pip"), "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*install, str(ROOT), *lowest_requirements()], check=True)
        if failed := failed_steps(programs, folder):
            sys.exit(f"With the lowest versions, these failed or wrote to stderr: {', '.join(failed)}")


if __name__ == "__main__":
    main()
