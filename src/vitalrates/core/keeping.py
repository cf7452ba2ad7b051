"""A bound on the compiled programs that stay in memory.

Each takes megabytes and hundreds of memory maps, and Linux ends a process at 65,530 maps.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax


class Kept:
    """The values that were used last. The room grows only if one that was dropped is wanted again.

    So a long sweep over shapes takes little, and a cycle of many models is not compiled for ever.
    """

    def __init__(self, room: int, most: int) -> None:
        self.room, self.most = room, most
        self._values: OrderedDict[Hashable, Any] = OrderedDict()
        self._dropped: OrderedDict[int, None] = OrderedDict()  # hashes, as keys may be large
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                return self._values[key]
            value = self._values[key] = make()
            if hash(key) in self._dropped:
                self.room = min(self.room + 1, self.most)
            if len(self._values) > self.room:
                self._dropped[hash(self._values.popitem(last=False)[0])] = None
            if len(self._dropped) > self.most:
                self._dropped.popitem(last=False)
            return value


def form_of(tree: Any) -> Hashable:
    """What makes JAX compile again, but for the types of the numbers."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple([getattr(leaf, "shape", ()) for leaf in leaves])


programs = Kept(32, 160)
