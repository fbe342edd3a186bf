"""Runs shortened cases with this tree and with an earlier revision, and compares all that they write, bit by bit."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py

ROOT = Path(__file__).resolve().parent.parent
OFTEN = "output.observe_every={0} output.snapshot_every={0}"
SPLIT_STEP = "solver.scheme=split-step grid.boundary=periodic"
DROPLET = "grid.shape=[21,21,21] ground_state.tolerance=1e-3 time.end=1"
TURBULENCE = "grid.shape=[24,24,24] time.end=3 output.spectrum_every=1"

# By name: an example, and the overrides that shorten it or that reach code which no example does.
CASES = {
    "dipolar-droplets": ("dipolar-droplets", "grid.shape=[25,25,17] ground_state.tolerance=0.5 time.end=0.02"),
    "fibre-pulse": ("fibre-pulse", "grid.shape=[513] time.end=0.06"),
    "immiscible-mixture": ("immiscible-mixture", "grid.shape=[48,48] time.end=4"),
    "paper-1d": ("paper-1d", "time.end=0.1"),
    "paper-2d": ("paper-2d", "time.end=0.1"),
    "paper-3d": ("paper-3d", "time.end=0.01"),
    "polariton-condensate": ("polariton-condensate", "grid.shape=[49,49] time.end=2"),
    "quantum-droplet": ("quantum-droplet", DROPLET),
    "soliton-collision": ("soliton-collision", "grid.shape=[256] time.end=0.4"),
    "spin-orbit-stripes": ("spin-orbit-stripes", "grid.shape=[65,21] ground_state.tolerance=1e-2 time.end=0.1"),
    "spin1-quench": ("spin1-quench", "grid.shape=[32,32] time.end=2"),
    "stirred-condensate": ("stirred-condensate", "grid.shape=[49,49] time.end=0.4"),
    "turbulence": ("turbulence", TURBULENCE),
    "vortex-lattice": ("vortex-lattice", "grid.shape=[41,41] ground_state.tolerance=1e-2 time.end=0.2"),
    "vortex-ring": ("vortex-ring", "grid.shape=[25,25,33] time.end=4"),
    "wavefront": ("vortex-ring", "grid.shape=[65,65,65] time.end=0.3 time.dt=0.05"),
    "order-8-single": ("turbulence", f"{TURBULENCE} solver.order=8 solver.precision=single"),
    "split-step": ("turbulence", f"{TURBULENCE} {SPLIT_STEP}"),
    "split-step-given-dt": ("spin1-quench", f"grid.shape=[32,32] time.end=2 time.dt=0.05 {SPLIT_STEP}"),
    "split-step-dipoles": ("turbulence", f"{TURBULENCE} dipolar.strength=0.3 equation.damping=0.01 {SPLIT_STEP}"),
    "split-step-ground-state": ("quantum-droplet", f"{DROPLET} {SPLIT_STEP}"),
    "switched-wall": (
        "paper-2d",
        f"time.end=0.3 equation.potential=where((x>2)&(t>0.1),inf,x^2+y^2) {OFTEN.format(0.1)}",
    ),
    "pulse": ("soliton-collision", "grid.shape=[256] time.end=0.4 equation.potential=9*cos(x)*(abs(t-0.2)<0.01)"),
}
THREE_DIMENSIONAL = {"dipolar-droplets", "paper-3d", "quantum-droplet", "turbulence", "vortex-ring"}


def run(tree: Path, name: str, backend: str, ranks: int, out: Path) -> None:
    """Run one case with the package in `tree`, unless `out` already holds its results."""
    if (out / "log").exists():
        return
    example, overrides = CASES[name]
    line = [sys.executable, "-m", "dist2shoc", "run", f"dist2shoc/examples/{example}.toml", "--out", str(out)]
    line += ["--overwrite", "--backend", backend, "--threads", "1", *(f"--set={each}" for each in overrides.split())]
    if ranks > 1:
        line = ["mpirun", "-n", str(ranks), *line, "--split", "pencils" if example in THREE_DIMENSIONAL else "slabs"]
    environment = os.environ | {"PYTHONPATH": str(tree), "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    done = subprocess.run(line, cwd=tree, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{name} failed in {tree}:\n{done.stdout}{done.stderr}")
    (out / "log").write_text(done.stdout + done.stderr)


def contents(folder: Path) -> dict[str, object]:
    """Return every table, state and reduced field in a run's folder, by file name."""
    found: dict[str, object] = {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*.csv")}
    for path in folder.rglob("*.h5"):
        with h5py.File(path) as file:
            if "values" in file:  # a reduced field
                found[str(path.relative_to(folder))] = [file[key][...].tobytes() for key in ("time", "values")]
                continue
            clock = [file.attrs[key] for key in ("step", "time", "dt")]
            found[str(path.relative_to(folder))] = (file["psi"][...].tobytes(), clock)
    return found


def check_out(revision: str) -> Path:
    """Return a folder that holds the package as it was at this revision."""
    commit = subprocess.check_output(["git", "rev-parse", revision], cwd=ROOT, text=True).strip()
    tree = Path(tempfile.gettempdir(), "dist2shoc-same-bits", commit)
    if not (tree / "dist2shoc").exists():
        tree.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit, "dist2shoc"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
    return tree


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"Default: all of {', '.join(CASES)}.")
    parser.add_argument("--backend", action="append", help="Default: cpu and numpy.")
    parser.add_argument("--ranks", action="append", type=int, help="Default: 1, and 4 as pencils or slabs.")
    arguments = parser.parse_intermixed_args()
    earlier, failures = check_out(arguments.revision), 0
    for ranks in arguments.ranks or (1, 4):
        for backend in arguments.backend or ("cpu", "numpy"):
            for name in arguments.cases or CASES:
                then, now = earlier / "results" / f"{name}-{backend}-{ranks}", Path(tempfile.mkdtemp())
                run(earlier, name, backend, ranks, then)
                run(ROOT, name, backend, ranks, now)
                old, new = contents(then), contents(now)
                changed = sorted(file for file in old.keys() | new.keys() if old.get(file) != new.get(file))
                verdict = f"DIFFERS in {', '.join(changed)}; see {then} and {now}" if changed else "same bits"
                print(f"{name}, {backend}, {ranks} rank(s), {len(old)} files: {verdict}", flush=True)
                failures += bool(changed)
                if not changed:
                    shutil.rmtree(now)
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
