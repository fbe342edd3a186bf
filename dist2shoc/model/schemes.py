"""The finite-difference Laplacians."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    name: str
    steps: int  # differences taken one after another; each raises the order by two
    is_compact: bool = True  # whether ranks exchange one layer before each step, or all layers before the first
    stores_d: bool = False  # whether each step is a pass of its own through memory
    # Gershgorin limits of -h^2 Lap, and the largest h |d/dx|, per axis.
    lowest: float = -1 / 3
    highest: float = 16 / 3
    steepest: float = 1.3723

    @property
    def reach(self) -> int:
        """How far one kernel reads psi."""
        return 1 if self.stores_d else self.steps

    @property
    def exchanges(self) -> int:
        """For one right-hand side."""
        return self.steps if self.is_compact else 1

    @property
    def halo_depth(self) -> int:
        """Layers in one exchange."""
        return self.steps // self.exchanges

    def d_arrays(self, dim: int) -> int:
        """Grid-sized arrays of second differences."""
        return {"2shoc-single": 1, "2shoc-multi": dim}.get(self.name, 0)


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("2shoc", steps=2),
        Scheme("2shoc-single", steps=2, stores_d=True),
        Scheme("2shoc-multi", steps=2, stores_d=True),
        Scheme("wide", steps=2, is_compact=False),
        Scheme("cd", steps=1, lowest=0, highest=4, steepest=1),
    )
}
# Layers at each end of an axis that feel what lies there: a wall and its neighbour, or those that reach beyond.
SHELL = GHOSTS = max(scheme.steps for scheme in SCHEMES.values())
