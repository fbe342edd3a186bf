"""A periodic problem in XMDS2, with the kinetic term in the interaction picture. Only its integration is timed."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

import dist2shoc as ds

SCRIPT = """<?xml version="1.0" encoding="UTF-8"?>
<simulation xmds-version="2">
  <name>peer</name>
  <features>
    <fftw plan="patient"/>
    <auto_vectorise/>
    <globals><![CDATA[
      #include <chrono>
      using namespace std::chrono;
      double now() {{ return duration<double>(steady_clock::now().time_since_epoch()).count(); }}
      double began;
    ]]></globals>
  </features>
  <geometry>
    <propagation_dimension>t</propagation_dimension>
    <transverse_dimensions>{dimensions}</transverse_dimensions>
  </geometry>
  <vector name="potential" type="real">
    <components>V</components>
    <initialisation><![CDATA[ V = {potential}; ]]></initialisation>
  </vector>
  <vector name="wave" type="complex">
    <components>psi</components>
    <initialisation kind="hdf5"><filename>initial.h5</filename></initialisation>
  </vector>
  <sequence>
    <filter><dependencies basis="{wave_numbers}">wave</dependencies><![CDATA[ psi *= 1; ]]></filter>
    <filter><dependencies basis="{axes}">wave</dependencies><![CDATA[ psi *= 1; ]]></filter>
    <filter><![CDATA[ began = now(); ]]></filter>
    <integrate algorithm="{algorithm}" interval="{end}" {setting}>
      <operators>
        <operator kind="ip" constant="{is_constant}">
          <operator_names>K</operator_names>
          <![CDATA[ K = -i * {a} * ({k_squared}); ]]>
        </operator>
        <integration_vectors>wave</integration_vectors>
        <dependencies>{dependencies}</dependencies>
        <![CDATA[ dpsi_dt = K[psi] + i * ({s} * mod2(psi) - {v}) * psi; ]]>
      </operators>
    </integrate>
    <filter><![CDATA[ printf("seconds %.6f\\n", now() - began); ]]></filter>
    <breakpoint filename="final.xsil" format="hdf5"><dependencies basis="{axes}">wave</dependencies></breakpoint>
  </sequence>
  <output format="hdf5"/>
</simulation>
"""


class Problem(NamedTuple):
    """i psi_t = -a Lap psi + (V - s |psi|^2) psi, where `potential` is valid both as a formula and as C."""

    name: str
    grid: ds.Grid
    a: float
    s: float
    potential: str
    psi: str
    end: float


class Peer:
    """One compiled XMDS2 program. `setting` is the number of steps or, for an adaptive algorithm, its tolerance."""

    def __init__(self, problem: Problem, initial: np.ndarray, algorithm: str, setting: float) -> None:
        self._keep = tempfile.TemporaryDirectory()
        self._folder = folder = Path(self._keep.name)
        grid, is_adaptive = problem.grid, algorithm.startswith("A")
        axes = "xyz"[: grid.dim]
        with h5py.File(folder / "initial.h5", "w") as file:
            file["psiR"], file["psiI"] = initial.real, initial.imag
            for number, axis in enumerate(axes):
                file[axis] = grid.coordinates(number)
        sides = zip(axes, grid.shape, grid.bounds, strict=True)
        script = SCRIPT.format(
            **problem._asdict(),
            dimensions="".join(f'<dimension name="{axis}" lattice="{n}" domain="{ends}"/>' for axis, n, ends in sides),
            axes=" ".join(axes),
            wave_numbers=" ".join(f"k{axis}" for axis in axes),
            k_squared=" + ".join(f"k{axis} * k{axis}" for axis in axes),
            algorithm=algorithm,
            setting=f'tolerance="{setting}"' if is_adaptive else f'steps="{setting}"',
            is_constant="no" if is_adaptive else "yes",
            dependencies="" if problem.potential == "0" else "potential",
            v="0" if problem.potential == "0" else "V",
        )
        (folder / "peer.xmds").write_text(script.replace("<dependencies></dependencies>", ""))
        subprocess.run(["xmds2", "peer.xmds"], cwd=folder, capture_output=True, check=True)

    def run(self) -> tuple[np.ndarray, float]:
        """Return the final psi, and the seconds of the integration."""
        output = subprocess.run(["./peer"], cwd=self._folder, capture_output=True, text=True, check=True).stdout
        with h5py.File(self._folder / "final.h5") as file:
            psi = file["1/psiR"][...] + 1j * file["1/psiI"][...]
        return psi, float(output.partition("seconds ")[2].split()[0])
