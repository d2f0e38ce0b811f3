"""Trees over a graph with costs. The nodes are a domain's routers, or domains."""

import heapq
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Generic, TypeVar

Node = TypeVar("Node", bytes, int)
Graph = Mapping[Node, Mapping[Node, int]]


def explore(
    graph: Graph[Node], start: Node, passable: Callable[[Node], bool] = lambda _: True
) -> Iterator[tuple[Node, int, Node]]:
    """Each other node in reach, nearest first, with its distance and the node before it."""
    done: set[Node] = set()
    reached = [(0, start, start)]
    while reached:
        distance, node, before = heapq.heappop(reached)
        if node in done:
            continue
        done.add(node)
        if node != start:
            yield node, distance, before
        if node == start or passable(node):
            for beside, cost in graph.get(node, {}).items():
                if beside not in done:
                    heapq.heappush(reached, (distance + cost, beside, node))


class Tree(Generic[Node]):
    """It has no root: packets flow both ways along each edge."""

    def __init__(self, edges: Iterable[tuple[Node, Node]] = ()) -> None:
        self.beside: dict[Node, set[Node]] = {}
        for a, b in edges:
            self.link(a, b)

    def __contains__(self, node: Node) -> bool:
        return node in self.beside

    def __len__(self) -> int:
        return len(self.beside)

    @property
    def edges(self) -> set[tuple[Node, Node]]:
        return {(a, b) for a, others in self.beside.items() for b in others if a < b}

    def plant(self, node: Node) -> None:
        self.beside.setdefault(node, set())

    def link(self, a: Node, b: Node) -> None:
        self.beside.setdefault(a, set()).add(b)
        self.beside.setdefault(b, set()).add(a)

    def remove(self, node: Node) -> set[Node]:
        """Returns those that were beside it."""
        for other in (others := self.beside.pop(node)):
            self.beside[other].discard(node)
        return others

    def graft(self, node: Node, graph: Graph[Node], usable: Callable[[Node], bool]) -> bool:
        """Join it to the nearest usable node of the tree, if a way leads there."""
        before: dict[Node, Node] = {}
        for reached, _, before[reached] in explore(graph, node, usable):
            if reached in self and usable(reached):
                while reached != node:
                    self.link(reached, reached := before[reached])
                return True
        return False

    def prune(self, wanted: Collection[Node]) -> None:
        """Cut each branch that leads to none of these."""
        leaves = [node for node, others in self.beside.items() if len(others) <= 1]
        while leaves:
            if (leaf := leaves.pop()) in self and leaf not in wanted:
                leaves += [each for each in self.remove(leaf) if len(self.beside[each]) <= 1]

    def parents(self, top: Node) -> dict[Node, Node]:
        """For each other node, the next toward `top`. Nearer nodes come first."""
        found: dict[Node, Node] = {}
        waiting = [top]
        for node in waiting:
            for other in self.beside[node]:
                if other != top and other not in found:
                    found[other] = node
                    waiting.append(other)
        return found

    def diameter(self, distance: Callable[[Node, Node], int]) -> int:
        """The longest way between two nodes."""

        def farthest(top: Node) -> tuple[int, Node]:
            depths = {top: 0}
            for node, parent in self.parents(top).items():
                depths[node] = depths[parent] + distance(parent, node)
            return max((depth, node) for node, depth in depths.items())

        return farthest(farthest(min(self.beside))[1])[0] if self.beside else 0
