"""Who talks to whom, as a list of links."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Protocol, TypeAlias, final, runtime_checkable

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from jaxtyping import Array, Float, Int

from ..._arguments.convert import as_array, as_choice
from ..._numerics.structure import is_traced
from ..._numerics.types import Numbers, Scalar

_MOST_DENSE = 200  # players, up to which all eigenvalues of the Laplacian are computed
_NAMED = {
    "ring": lambda n: [(i, (i + 1) % n) for i in range(n)],
    "path": lambda n: list(itertools.pairwise(range(n))),
    "star": lambda n: [(0, i) for i in range(1, n)],
    "complete": lambda n: list(itertools.combinations(range(n), 2)),
}


@runtime_checkable
class Network(Protocol):
    """What is read of a graph of networkx."""

    nodes: Iterable[Hashable]

    def is_directed(self) -> bool: ...

    def edges(self, *, data: str, default: float) -> Iterable[tuple[Hashable, Hashable, float]]: ...


GraphLike: TypeAlias = str | Network | Sequence[Sequence[int]] | Numbers


@final
class Graph(eqx.Module):
    """Each edge is two links, one in each direction. They are sorted by their receivers."""

    senders: Int[Array, " links"]
    receivers: Int[Array, " links"]
    weights: Float[Array, " links"]
    degrees: Float[Array, " players"]
    connectivity: Scalar  # λ₂ of the Laplacian L

    def laplacian(
        self, own: Float[Array, "players m"], heard: Float[Array, "links m"]
    ) -> Float[Array, "players m"]:
        """L v, from each player's own value and from those that it has heard."""
        differences = self.weights[:, None] * (own[self.receivers] - heard)
        return jax.ops.segment_sum(differences, self.receivers, len(own), indices_are_sorted=True)


def as_graph(given: GraphLike, players: int) -> Graph:
    adjacency = _adjacency(given, players)
    if not np.all((adjacency.data >= 0) & np.isfinite(adjacency.data)):
        raise ValueError("The graph's weights must be finite and not negative. Is it a Laplacian?")
    adjacency = (adjacency - scipy.sparse.diags_array(adjacency.diagonal())).tocsr()
    adjacency.eliminate_zeros()
    if (uneven := (adjacency != adjacency.T).tocoo()).nnz:
        i, j = uneven.row[0], uneven.col[0]
        raise ValueError(
            f"The graph is directed: its entry [{i}, {j}] is {adjacency[i, j]:g}, but [{j}, {i}] "
            f"is {adjacency[j, i]:g}. Neighbours must hear each other alike."
        )
    count, parts = scipy.sparse.csgraph.connected_components(adjacency, directed=False)
    if count > 1:
        raise ValueError(
            f"The graph is not connected: no path leads from player 0 to player "
            f"{np.argmax(parts != parts[0])}, so they could never agree on a multiplier."
        )
    links, degrees = adjacency.tocoo(), adjacency.sum(axis=1)
    ends = (as_array("graph", end, int) for end in (links.col, links.row))
    numbers = links.data, degrees, _connectivity(scipy.sparse.diags_array(degrees) - adjacency)
    return Graph(*ends, *(as_array("graph", number) for number in numbers))


def _adjacency(given: GraphLike, players: int) -> scipy.sparse.csr_array:
    if isinstance(given, str):
        return _of_edges(_NAMED[as_choice("graph", given, _NAMED)](players), None, players)
    if isinstance(given, Network):
        return _of_network(given, players)
    if scipy.sparse.issparse(given):
        table: Numbers = given
    elif is_traced(given):
        raise ValueError("The graph sets array sizes, so it cannot be traced, swept or tuned.")
    else:
        try:
            table = np.array(given if hasattr(given, "shape") else [*map(list, given)], float)
        except (TypeError, ValueError):
            raise TypeError(
                "graph must be an adjacency matrix, a list of edges, a networkx graph or a name "
                f"such as 'ring', but is {given!r:.80}."
            ) from None
        if table.shape != (players, players) and (table.shape[1:] == (2,) or not table.size):
            return _of_edges(table, None, players)
    if table.shape != (players, players):
        raise ValueError(
            f"The game has {players} players, so the graph's adjacency matrix must have shape "
            f"{players, players}, but has {table.shape}."
        )
    return scipy.sparse.csr_array(table, dtype=float)


def _of_network(network: Network, players: int) -> scipy.sparse.csr_array:
    if network.is_directed():
        raise ValueError(
            "The graph is directed. If each link works both ways, use to_undirected()."
        )
    nodes = list(network.nodes)
    if len(nodes) != players:
        raise ValueError(f"The game has {players} players, but the graph has {len(nodes)} nodes.")
    if all(isinstance(node, int | np.integer) for node in nodes):
        nodes = np.sort(np.array(nodes)).tolist()
    places = {node: i for i, node in enumerate(nodes)}
    edges = list(network.edges(data="weight", default=1.0))
    return _of_edges([(places[a], places[b]) for a, b, _ in edges], [w for *_, w in edges], players)


def _of_edges(edges: Numbers, weights: Numbers, players: int) -> scipy.sparse.csr_array:
    """An edge counts once, in whichever directions it is listed."""
    pairs = np.sort(np.reshape(edges, (-1, 2)), axis=1)
    if not (is_player := np.isin(pairs, np.arange(players))).all():
        raise ValueError(
            f"The game's players are numbered from 0 to {players - 1}, but an edge of the graph "
            f"ends at {pairs[~is_player][0]:g}."
        )
    pairs, first = np.unique(pairs.astype(int), axis=0, return_index=True)
    values = np.ones(len(pairs)) if weights is None else np.array(weights, float)[first]
    half = scipy.sparse.csr_array((values, tuple(pairs.T)), shape=(players, players))
    return half + half.T


def _connectivity(laplacian: scipy.sparse.csr_array) -> float:
    size, top = laplacian.shape[0], laplacian.diagonal().max()
    if size <= _MOST_DENSE:
        return float(np.linalg.eigvalsh(laplacian.toarray())[1]) if size > 1 else 1.0
    start, shift = np.cos(np.arange(size) ** 2.0), -1e-9 * top
    least = scipy.sparse.linalg.eigsh(laplacian.tocsc(), 2, sigma=shift, v0=start, tol=1e-8)[0]
    return float(least.max())
