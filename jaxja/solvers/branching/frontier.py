"""The open nodes: best bound first while memory lasts, and depth first after that."""

import collections
import dataclasses
import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxja.solvers.branching.choice import Child

_NODE_BYTES = 600


@dataclasses.dataclass(eq=False)
class Family:
    """What the children of one node share.

    Attributes:
        allowed: (n, n), the pairs that a better permutation in the parent may still use.
        rows, columns: the points that ``duals`` is about.
        lag: how far the bound from ``duals`` fell short of one that was known before.
        open: how many of the children are in the frontier.
    """

    allowed: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    duals: Any
    lag: float = 0.0
    borrowed: bool = False
    open: int = 0

    @property
    def bytes(self) -> int:
        own = 0 if self.borrowed else sum(leaf.nbytes for leaf in jax.tree.leaves(self.duals))
        return self.allowed.nbytes + own + 4 * _NODE_BYTES


class Node(NamedTuple):
    """The permutations of a family that ``child`` allows."""

    bound: float
    ticket: int
    family: Family
    child: Child
    free: int


class Frontier:
    """Nodes wait in one heap for each subproblem size, since only equal sizes share a batch.

    Once ``full``, new nodes go on a stack, which is emptied first. It holds at most one batch
    of families for each depth. Nodes that are ``lent`` to a job are still open.
    """

    def __init__(self, memory: float, sizes: list[int], depth_first: bool = False) -> None:
        self.depth_first, self.lent = depth_first, dict[int, Node]()
        self.memory, self.used, self.sizes = memory, 0, sizes
        self.heaps: dict[int, list[Node]] = collections.defaultdict(list)
        self.stack: list[Node] = []
        self.tickets = itertools.count()

    def __len__(self) -> int:
        return self.waiting + len(self.lent)

    def __iter__(self) -> Iterator[Node]:
        return itertools.chain(self.stack, *self.heaps.values(), self.lent.values())

    @property
    def waiting(self) -> int:
        return len(self.stack) + sum(map(len, self.heaps.values()))

    @property
    def diving(self) -> bool:
        """Whether new nodes go on the stack."""
        return self.depth_first or self.full or bool(self.stack)

    @property
    def full(self) -> bool:
        return self.used >= self.memory

    def size_for(self, free: int) -> int:
        return next(size for size in self.sizes if size >= free)

    def bound(self) -> float:
        """The least bound of any open node."""
        heads = (heap[0] for heap in self.heaps.values() if heap)
        nodes = itertools.chain(heads, self.stack, self.lent.values())
        return min((node.bound for node in nodes), default=math.inf)

    def add(self, family: Family, children: list[Child], free: int) -> None:
        """Open the children of a family that has ``free`` undecided rows."""
        diving = self.diving
        for child in sorted(children, reverse=True):
            left = free - (len(child.partners) == 1)
            self.push(Node(child.bound, -next(self.tickets), family, child, left), diving)

    def push(self, node: Node, diving: bool = False) -> None:
        if diving:
            self.stack.append(node)
        else:
            heapq.heappush(self.heaps[self.size_for(node.free)], node)
        self.used += _NODE_BYTES + (0 if node.family.open else node.family.bytes)
        node.family.open += 1

    def next_size(self) -> int:
        """The size of the node to take next."""
        if self.stack:
            return self.size_for(self.stack[-1].free)
        return min((heap[0], size) for size, heap in self.heaps.items() if heap)[1]

    def pop(self, size: int) -> Node | None:
        """The next node that fits ``size``, if there is one."""
        if self.stack:
            if self.size_for(self.stack[-1].free) != size:
                return None
            node = self.stack.pop()
        elif self.heaps[size]:
            node = heapq.heappop(self.heaps[size])
        else:
            return None
        node.family.open -= 1
        self.used -= _NODE_BYTES + (0 if node.family.open else node.family.bytes)
        return node
