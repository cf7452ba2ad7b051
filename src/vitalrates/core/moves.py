"""How a model, or a user, tells the Metropolis-Hastings kernels what to move."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from vitalrates.core.parameters import Params


@dataclass(frozen=True)
class Block:
    """Parameters, or elements such as `"shape[egg]"`, that `blocked-mh` moves together.

    With `draw(key, params, data)`, which returns their new values by name from the exact
    conditional distribution, it is a Gibbs step. That distribution depends on the priors.
    """

    names: Any
    draw: Callable[[Array, Params, Any], Params] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "names", (self.names,) if isinstance(self.names, str) else tuple(self.names)
        )


class Ridge(NamedTuple):
    """For `transform-mh`: `move(params, shift)` shifts element `lead`, and carries others along.

    It returns the parameters that change. The opposite shift must undo it.
    """

    lead: str
    move: Callable[[Params, Array], Params]


class Curve(NamedTuple):
    """For `transform-mh-published`: `apply(params)` sets parameter `dependent` from the others."""

    dependent: str
    apply: Callable[[Params], Params]
