"""The Metropolis-Hastings samplers as NumPyro kernels, for any model with continuous parameters.

Blocks, Gibbs draws and transforms speak of sample sites by name, and of their constrained values.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy, unconstrain_fn

from vitalrates_kernels import metropolis
from vitalrates_kernels.optimisers import laplace_factor, newton, with_hessian

Sites = dict[str, Array]


class KernelState(NamedTuple):
    i: Array
    z: Any  # unconstrained values, by site
    accept_prob: Array
    rng_key: Array
    warmup: Array
    inner: metropolis.State


class _Sweep(MCMCKernel):
    """Give `model` or `potential_fn`. Proposals start from the curvature at the mode."""

    sample_field = "z"
    default_fields = ("z", "accept_prob")

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        potential_fn: Callable[..., Array] | None = None,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("Give either a model or a potential_fn.")
        self.model, self._potential_fn = model, potential_fn

    def _moves(self, indices: Any, lift: Callable[..., Any]) -> list[metropolis.Move]:
        """`indices` has each site's coordinates; `lift` applies a change of sites to a vector."""
        raise NotImplementedError

    def _problem(self, z: Any, args: tuple, kwargs: dict) -> tuple[Any, Any, list[metropolis.Move]]:
        flat, unravel = ravel_pytree(z)
        potential = self._potential_fn or partial(potential_energy, self.model, args, kwargs)

        def lift(change: Callable[[Sites], Sites], position: Array) -> Array:
            if self.model is None:
                return ravel_pytree(unravel(position) | change(unravel(position)))[0]
            sites = constrain_fn(self.model, args, kwargs, unravel(position))
            return ravel_pytree(unconstrain_fn(self.model, args, kwargs, sites | change(sites)))[0]

        leaves, structure = jax.tree.flatten(z)
        ends = np.cumsum([np.size(leaf) for leaf in leaves])
        indices = jax.tree.unflatten(structure, np.split(np.arange(len(flat)), ends[:-1]))
        return (lambda x: -potential(unravel(x))), unravel, self._moves(indices, lift)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict,
    ) -> KernelState:
        def one(key: Array, z: Any) -> KernelState:
            key, model_key = jax.random.split(key)
            if z is None and self.model is None:
                raise ValueError("A potential_fn needs init_params.")
            if z is None:
                z = initialize_model(
                    model_key, self.model, model_args=model_args, model_kwargs=model_kwargs
                ).param_info.z
            log_density, _, moves = self._problem(z, model_args, model_kwargs)
            position = ravel_pytree(z)[0]
            mode = newton(with_hessian(lambda x: -log_density(x)), position, tolerance=1e-4).point
            factor = laplace_factor(mode.curvature)
            inner = metropolis.init(log_density, moves, position, mode.position, factor @ factor.T)
            return KernelState(jnp.array(0), z, jnp.zeros(()), key, jnp.array(num_warmup), inner)

        is_batched = rng_key.ndim > (not jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key))
        return (jax.vmap(one) if is_batched else one)(rng_key, init_params)

    def sample(self, state: KernelState, model_args: tuple, model_kwargs: dict) -> KernelState:
        def one(state: KernelState) -> KernelState:
            log_density, unravel, moves = self._problem(state.z, model_args, model_kwargs)
            key, step_key = jax.random.split(state.rng_key)
            inner, info = metropolis.step(
                step_key, state.inner, log_density, moves, state.i, state.warmup
            )
            return KernelState(
                state.i + 1,
                unravel(inner.position),
                info.acceptance.mean(),
                key,
                state.warmup,
                inner,
            )

        return (jax.vmap(one) if state.i.ndim else one)(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable[[Any], Any]:
        if self.model is None:
            return lambda z: z
        return partial(
            constrain_fn, self.model, model_args, model_kwargs, return_deterministic=True
        )


class SingleSiteMH(_Sweep):
    """A random walk on one coordinate at a time."""

    def _moves(self, indices: Any, lift: Callable[..., Any]) -> list[metropolis.Move]:
        return [metropolis.Walk((i,)) for i in np.concatenate(jax.tree.leaves(indices))]


class IndependenceMH(_Sweep):
    """Heavy-tailed proposals, fitted at the mode and refitted during warm-up."""

    def _moves(self, indices: Any, lift: Callable[..., Any]) -> list[metropolis.Move]:
        return [metropolis.Independent()]


class BlockedMH(_Sweep):
    """A random walk on each of `blocks`, lists of sites, and on one more of all the other sites.

    `gibbs` maps a site, or a tuple of sites, to `draw(key, sites)`, which returns their new values
    by name from the exact conditional distribution.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        blocks: Sequence[Sequence[str]] = (),
        gibbs: dict[Any, Callable[[Array, Sites], Sites]] | None = None,
        potential_fn: Callable[..., Array] | None = None,
    ) -> None:
        super().__init__(model, potential_fn=potential_fn)
        self._blocks, self._gibbs = blocks, gibbs or {}

    def _moves(self, indices: Any, lift: Callable[..., Any]) -> list[metropolis.Move]:
        def coordinates(sites: Any) -> list[int]:
            return [
                i for site in ([sites] if isinstance(sites, str) else sites) for i in indices[site]
            ]

        walked = [coordinates(block) for block in self._blocks]
        taken = {i for sites in (*self._blocks, *self._gibbs) for i in coordinates(sites)}
        rest = [i for i in np.concatenate(jax.tree.leaves(indices)) if i not in taken]
        draws = [
            metropolis.Gibbs(lambda key, x, draw=draw: lift(partial(draw, key), x))  # type: ignore[misc]
            for draw in self._gibbs.values()
        ]
        return [*(metropolis.Walk(block) for block in (*walked, rest) if block), *draws]


class TransformMH(SingleSiteMH):
    """Deterministic moves, then a random walk on each coordinate.

    Each of `transforms` is `move(sites, shift)`, which returns the changed sites by name, and which
    the opposite shift must undo. Its Jacobian is differentiated automatically.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        transforms: Sequence[Callable[[Sites, Array], Sites]],
        potential_fn: Callable[..., Array] | None = None,
    ) -> None:
        super().__init__(model, potential_fn=potential_fn)
        self._transforms = transforms

    def _moves(self, indices: Any, lift: Callable[..., Any]) -> list[metropolis.Move]:
        def lifted(move: Callable[[Sites, Array], Sites], x: Array, shift: Array) -> Array:
            return lift(lambda sites: move(sites, shift), x)

        moves = [metropolis.Transform(partial(lifted, move)) for move in self._transforms]
        return [*moves, *super()._moves(indices, lift)]
