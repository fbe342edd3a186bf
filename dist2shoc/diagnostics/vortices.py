"""Puts together the vortices that were found in different parts of the grid."""

from collections.abc import Sequence

import numpy as np

from ..backends.vortices import MERGE_DISTANCE, Clusters, Vortices, joined
from ..case.grid import Grid

SORT_DECIMALS = 10  # positions are rounded for sorting, so that rounding errors do not decide the order


def density_floor(threshold: float, component_peak: float, peak: float) -> float:
    """Return the density below which a component's windings are ignored: `threshold` times its peak density.

    A component that is nearly empty, compared with the `peak` of all components, gets a floor above its noise.
    """
    return threshold * max(component_peak, threshold * peak)


def concatenate_vortices(groups: list[Vortices]) -> Vortices:
    """Return the vortices of all the groups together, sorted by x, then y, then z."""
    whole = joined(groups)
    scale = np.max(abs(whole.positions), initial=0) or 1
    order = np.lexsort((whole.positions / scale).round(SORT_DECIMALS).T[::-1])
    return Vortices(whole.positions[order], whole.charges[order], whole.length, whole.segments)


def _cluster_numbers(indices: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the cluster that each node joins, given the node of each vortex, and its position in grid spacings."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    pairs = nodes[KDTree(indices).query_pairs(MERGE_DISTANCE, output_type="ndarray")]
    adjacency = coo_array((np.ones(len(pairs)), pairs.T), shape=(nodes.max() + 1,) * 2)
    return connected_components(adjacency, directed=False)[1]


def merge_adjacent(grid: Grid, vortices: Vortices) -> Vortices:
    """In 2-D, replace each cluster of adjacent vortices by one of their summed charge, or none if that is 0.

    A face holds one turn of the phase at most, so a vortex of higher charge is found as such a cluster.
    """
    count = len(vortices.charges)
    if grid.dim != 2 or count < 2:
        return vortices
    cluster = _cluster_numbers(vortices.positions / grid.spacing, np.arange(count))
    charges = np.bincount(cluster, vortices.charges).astype(int)
    position_sums = np.stack([np.bincount(cluster, coordinate) for coordinate in vortices.positions.T], 1)
    centres = position_sums / np.bincount(cluster)[:, None]
    return Vortices(centres[charges != 0], charges[charges != 0])


def count_clusters(by_rank: Sequence[Clusters]) -> int:
    """Return how many vortices merge_adjacent() would leave, given each rank's clusters."""
    count = sum(clusters.charged for clusters in by_rank)
    labels = np.concatenate(
        [clusters.labels.astype(int) * len(by_rank) + rank for rank, clusters in enumerate(by_rank)]
    )
    if len(labels) < 2:
        return count
    _, first, nodes = np.unique(labels, return_index=True, return_inverse=True)
    charges = np.concatenate([clusters.net_charges for clusters in by_rank])[first]
    joined = _cluster_numbers(np.concatenate([clusters.indices for clusters in by_rank]), nodes)
    return count - int(np.count_nonzero(charges)) + int(np.count_nonzero(np.bincount(joined, charges)))
