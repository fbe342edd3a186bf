"""The finite-difference Laplacians."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    name: str
    psi_planes: int  # of psi in one halo message
    exchanges_d: bool
    reach: int  # how far one kernel reads psi
    # Gershgorin limits of -h^2 Lap, and the largest h |d/dx|, per axis.
    lowest: float = -1 / 3
    highest: float = 16 / 3
    steepest: float = 1.3723

    @property
    def stores_d(self) -> bool:
        return self.exchanges_d and self.reach == 1

    def d_arrays(self, dim: int) -> int:
        """Grid-sized arrays of second differences."""
        return {"2shoc-single": 1, "2shoc-multi": dim}.get(self.name, 0)


# In the order of their numbers in kernels/problem.h.
SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("2shoc", psi_planes=1, exchanges_d=True, reach=2),
        Scheme("2shoc-single", psi_planes=1, exchanges_d=True, reach=1),
        Scheme("2shoc-multi", psi_planes=1, exchanges_d=True, reach=1),
        Scheme("wide", psi_planes=2, exchanges_d=False, reach=2),
        Scheme("cd", psi_planes=1, exchanges_d=False, reach=1, lowest=0, highest=4, steepest=1),
    )
}
