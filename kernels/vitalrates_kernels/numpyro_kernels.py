"""The Metropolis-Hastings samplers as NumPyro kernels, for any model with continuous parameters.

Blocks, Gibbs draws and transforms speak of sample sites by name, and of their constrained values.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy, unconstrain_fn

from vitalrates_kernels import metropolis
from vitalrates_kernels.optimisers import newton, positive_inverse, with_hessian

Sites = dict[str, Array]
_MOST_FOR_MODE = 200  # coordinates, as the search needs their whole Hessian
_PROBES = 15


class KernelState(NamedTuple):
    """`extra_fields` may name any of these."""

    i: Array
    z: Any  # by site: unconstrained values, or constrained ones in a block of NumPyro's Gibbs
    potential_energy: Array
    accept_prob: Array  # over the sweep
    mean_accept_prob: Array  # since warm-up began, or ended
    block_accept_prob: Array  # (move,)
    diverging: Array  # never, but code that is written for HMC asks
    rng_key: Array
    warmup: Array
    inner: metropolis.State


def _from_mode(
    key: Array, log_density: Callable[[Array], Array], moves: Any, plain: metropolis.State
) -> tuple[metropolis.State, Array]:
    """A start in the normal approximation at the mode, and whether draws from that bear it out.

    A hierarchical model may have no mode, or one in the neck of a funnel.
    """
    position, size = plain.position, len(plain.position)
    found = newton(with_hessian(lambda x: -log_density(x)), position, tolerance=1e-4, max_steps=200)
    mode, lowest, _, curvature = found.point
    unit = jnp.diag(curvature) ** -0.5
    covariance = positive_inverse(curvature * unit * unit[:, None]) * unit * unit[:, None]
    normal = jax.random.normal(key, (_PROBES, size), position.dtype)
    points = mode + normal @ jnp.linalg.cholesky(covariance).T
    heights = jnp.nan_to_num(lax.map(log_density, points), nan=-jnp.inf)
    excess = -lowest - heights - jnp.sum(normal**2, axis=1) / 2
    is_fair = jnp.abs(excess) < 2 + size / 2
    # A start that is less likely than this one lies far out in the tails.
    start = points[jnp.argmax(is_fair)]
    start = jnp.where(plain.log_density > heights[jnp.argmax(is_fair)], position, start)
    state = metropolis.init(log_density, moves, start, mode, covariance)
    is_sound = jnp.stack([jnp.isfinite(factor).all() for factor in state.factors]).all()
    return metropolis.by_blocks(state, 20), is_sound & (found.decrement < 1) & (
        is_fair.mean() > 0.5
    )


class _Sweep(MCMCKernel):
    """Give `model` or `potential_fn`. Warm-up learns the proposals from the draws."""

    sample_field = "z"
    default_fields = ("z", "accept_prob")
    _scouts = 0  # the last moves, which are for warm-up only

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        potential_fn: Callable[..., Array] | None = None,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("Give either a model or a potential_fn.")
        self.model, self._potential_fn, self._is_block = model, potential_fn, False

    def _moves(self, indices: Any, lift: Callable[..., Any]) -> list[metropolis.Move]:
        """`indices` has each site's coordinates; `lift` applies a change of sites to a vector."""
        raise NotImplementedError

    def _unconstrained(self, z: Any, args: tuple, kwargs: dict) -> Any:
        return unconstrain_fn(self.model, args, kwargs, z) if self._is_block else z

    def _problem(self, z: Any, args: tuple, kwargs: dict) -> tuple[Any, Any, list[metropolis.Move]]:
        """The log density of a vector, the way from one to `z`, and the moves."""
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

        def shown(x: Array) -> Any:
            return (
                constrain_fn(self.model, args, kwargs, unravel(x)) if self._is_block else unravel(x)
            )

        return (lambda x: -potential(unravel(x))), shown, self._moves(indices, lift)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict,
    ) -> KernelState:
        def one(key: Array, z: Any) -> KernelState:
            key, model_key, mode_key = jax.random.split(key, 3)
            if z is None and self.model is None:
                raise ValueError("A potential_fn needs init_params.")
            if z is None:
                z = initialize_model(
                    model_key, self.model, model_args=model_args, model_kwargs=model_kwargs
                ).param_info.z
            z = jax.tree.map(lambda value: jnp.asarray(value, float), z)
            z = self._unconstrained(z, model_args, model_kwargs)
            log_density, shown, moves = self._problem(z, model_args, model_kwargs)
            position = ravel_pytree(z)[0]
            inner = metropolis.init(log_density, moves, position, position, None)
            inner = metropolis.by_blocks(inner, 2)
            if len(position) <= _MOST_FOR_MODE:
                hinted, is_fair = _from_mode(mode_key, log_density, moves, inner)
                if not num_warmup:
                    hinted = hinted._replace(position=position, log_density=inner.log_density)
                inner = jax.tree.map(partial(jnp.where, is_fair), hinted, inner)
            zero = jnp.zeros((), position.dtype)
            return KernelState(
                i=jnp.array(0),
                z=shown(inner.position),
                potential_energy=-inner.log_density,
                accept_prob=zero,
                mean_accept_prob=zero,
                block_accept_prob=jnp.zeros(len(moves) - self._scouts, position.dtype),
                diverging=jnp.array(False),
                rng_key=key,
                warmup=jnp.array(num_warmup),
                inner=inner,
            )

        is_batched = rng_key.ndim > (not jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key))
        return (jax.vmap(one) if is_batched else one)(rng_key, init_params)

    def sample(self, state: KernelState, model_args: tuple, model_kwargs: dict) -> KernelState:
        def one(state: KernelState) -> KernelState:
            z = self._unconstrained(state.z, model_args, model_kwargs)
            log_density, shown, moves = self._problem(z, model_args, model_kwargs)
            key, step_key = jax.random.split(state.rng_key)
            inner, (acceptance,) = metropolis.step(
                step_key, state.inner, log_density, moves, state.i, state.warmup, self._scouts
            )
            count = 1 + jnp.where(state.i < state.warmup, state.i, state.i - state.warmup)
            change = (acceptance.mean() - state.mean_accept_prob) / count
            return state._replace(
                i=state.i + 1,
                z=shown(inner.position),
                potential_energy=-inner.log_density,
                accept_prob=acceptance.mean(),
                mean_accept_prob=state.mean_accept_prob + change,
                block_accept_prob=acceptance,
                rng_key=key,
                inner=inner,
            )

        return (jax.vmap(one) if state.i.ndim else one)(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable[[Any], Any]:
        if self.model is None or self._is_block:
            return lambda z: z
        return partial(
            constrain_fn, self.model, model_args, model_kwargs, return_deterministic=True
        )

    def wrap_model(self, wrapper: Callable[..., Any]) -> "_Sweep":
        """As a block of NumPyro's `Gibbs`. A site's support may then follow the other blocks."""
        block = copy.copy(self)
        block.model, block._is_block = wrapper(self.model), True
        return block

    def refresh(self, state: KernelState, model_args: tuple, model_kwargs: dict) -> KernelState:
        """After another block of NumPyro's `Gibbs` has moved."""
        z = self._unconstrained(state.z, model_args, model_kwargs)
        position = ravel_pytree(z)[0]
        height = self._problem(z, model_args, model_kwargs)[0](position)
        inner = state.inner._replace(position=position, log_density=height)
        return state._replace(potential_energy=-height, inner=inner)


class SingleSiteMH(_Sweep):
    """A random walk on one coordinate at a time."""

    def _moves(self, indices: Any, lift: Callable[..., Any]) -> list[metropolis.Move]:
        return [metropolis.Walk((i,)) for i in np.concatenate(jax.tree.leaves(indices))]


class IndependenceMH(_Sweep):
    """Heavy-tailed proposals, fitted to the draws of warm-up, in which a random walk helps."""

    _scouts = 1

    def _moves(self, indices: Any, lift: Callable[..., Any]) -> list[metropolis.Move]:
        every = np.concatenate(jax.tree.leaves(indices)).tolist()
        return [metropolis.Independent(), metropolis.Walk(every)]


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
