"""Run one kernel's chains on one data set. All of it works under `vmap`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.moves import Block
from vitalrates.core.quantities import Names
from vitalrates.design.binding import Binding
from vitalrates.inference.mcmc.target import Mode, Target
from vitalrates_kernels import independence, metropolis

LogDensity = Callable[[Array], Array]
HAMILTONIAN = ("nuts", "hmc", "augmented")


@dataclass(frozen=True)
class ChainPlan:
    """The static part of a run.

    `kernel` is a name, or makes a NumPyro kernel from `potential_fn`.
    """

    kernel: Any
    chains: int
    draws: int
    warmup: int
    blocks: tuple[Block, ...] | None = None


class Effort(NamedTuple):
    """The traced part of a run, so that a longer one does not compile again."""

    thin: Any
    stretch: Any  # a multiple of the plan's warm-up, for the Metropolis-Hastings kernels
    retry_level: Any  # 0 at first; more asks for heavier tails or smaller leapfrog steps


class Run(NamedTuple):
    positions: Any  # (chain, draw, coordinate) of the plain layout
    acceptance: Any
    evaluations: Any  # of the likelihood, warm-up included
    divergences: Any = 0
    max_weight: Any = 0.0  # the largest importance weight of an independence proposal
    by_move: tuple[Names, Any] | None = None  # the acceptance of each of a sweep's moves


def _drive(
    step: Callable[..., tuple],
    state: Any,
    read: Callable[[Any], Array],
    plan: ChainPlan,
    warmup: Any,
    thin: Any,
    moves: int = 1,
) -> tuple:
    """The kept positions, the evaluations, and the means of the other records after warm-up.

    `step(count, state)` gives the next state, and for that step the evaluations, whether it
    diverged, and the acceptance of each of its `moves`.
    """

    def segment(carry: tuple, index: Array) -> tuple[tuple, Any]:
        def advance(count: Array, inner: tuple) -> tuple:
            state, record = step(count, inner[0])
            return state, inner[1] + record

        first, state = carry
        last = first + jnp.where(index == 0, warmup, thin)
        state, total = lax.fori_loop(first, last, advance, (state, jnp.zeros(2 + moves)))
        return (last, state), (read(state), total)

    start: tuple = (jnp.array(0), state)
    kept: Any = lax.scan(segment, start, jnp.arange(plan.draws + 1))[1]
    positions, totals = kept
    return positions[1:], totals[:, 0].sum(), totals[1:, 1:].mean(axis=0) / thin


def _scattered_start(key: Array, log_density: LogDensity, mode: Mode) -> Array:
    """Wider than the posterior, as R-hat assumes, unless the density there is hopeless."""
    offset = mode.factor @ jax.random.normal(key, mode.position.shape)
    points = mode.position + np.array([1.3, 0.3, 0.0])[:, None] * offset
    densities = lax.map(log_density, points)
    return points[jnp.argmax(densities > densities[-1] - 10 - 5 * len(offset))]


def _without_nans(potential: LogDensity) -> LogDensity:
    """Infinite and flat where it fails. One NaN would stop some kernels' adaptation for good."""

    @jax.custom_jvp
    def safe(x: Array) -> Array:
        return jnp.nan_to_num(potential(x), nan=jnp.inf, posinf=jnp.inf)

    @safe.defjvp
    def slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(potential)(*primals)
        is_finite = jnp.isfinite(value + gradient @ gradient)
        change = jnp.where(is_finite, gradient, 0.0) @ tangents[0]
        return jnp.where(is_finite, value, jnp.inf), change

    return safe


def _numpyro_chain(
    key: Array, target: Target, mode: Mode, plan: ChainPlan, effort: Effort
) -> tuple:
    from numpyro.infer import NUTS

    from vitalrates_kernels.hamiltonian import JitteredHMC

    own, data = target.binding.moves, target.binding.view
    shape = own.latent_shape(data) if plan.kernel == "augmented" else (0,)

    def potential(standard: Array) -> Array:
        z = mode.position + mode.factor @ standard[: target.size]
        if plan.kernel != "augmented":
            return -target.log_density(z)
        latent = standard[target.size :].reshape(shape)
        return -own.joint_log_density(target.constrain(z), latent, data) - target.log_prior(z)

    if plan.kernel in HAMILTONIAN:
        # The coordinates are whitened, so only the corrections to a unit mass matrix are learnt.
        kernel = (JitteredHMC if plan.kernel == "hmc" else NUTS)(
            potential_fn=potential,
            dense_mass=bool(target.size + np.prod(shape) <= 12),
            target_accept_prob=1 - 0.15 / 4.0**effort.retry_level,
        )
    else:
        kernel = plan.kernel(potential_fn=_without_nans(potential))
    start_key, key = jax.random.split(key)
    latent = jax.random.normal(jax.random.fold_in(start_key, 1), (int(np.prod(shape)),))

    def at_start(z: Array) -> Array:
        return -potential(jnp.append(jnp.linalg.solve(mode.factor, z - mode.position), latent))

    start = _scattered_start(start_key, at_start if len(latent) else target.log_density, mode)
    start = jnp.append(jnp.linalg.solve(mode.factor, start - mode.position), latent)

    def step(count: Array, state: Any) -> tuple:
        state = kernel.sample(state, (), {})
        defaults = {"num_steps": 1, "diverging": 0, "accept_prob": jnp.nan}
        return state, jnp.array([getattr(state, *field) for field in defaults.items()], float)

    def read(state: Any) -> Array:
        return mode.position + mode.factor @ getattr(state, kernel.sample_field)[: target.size]

    return _drive(
        step, kernel.init(key, plan.warmup, start, (), {}), read, plan, plan.warmup, effort.thin
    )


def _metropolis_chain(
    key: Array,
    log_density: LogDensity,
    moves: Sequence[metropolis.Move],
    mode: Mode,
    plan: ChainPlan,
    effort: Effort,
) -> tuple:
    start_key, key = jax.random.split(key)
    warmup, start = plan.warmup * effort.stretch, _scattered_start(start_key, log_density, mode)

    def step(count: Array, state: metropolis.State) -> tuple:
        state, info = metropolis.step(
            jax.random.fold_in(key, count), state, log_density, moves, count, warmup
        )
        return state, jnp.hstack([len(moves), 0.0, info.acceptance])

    state = metropolis.init(log_density, moves, start, mode.position, mode.factor @ mode.factor.T)
    return _drive(step, state, lambda state: state.position, plan, warmup, effort.thin, len(moves))


def _block_moves(target: Target, blocks: Sequence[Block]) -> list[metropolis.Move]:
    def redraw(block: Block, indices: list[int], key: Array, z: Array) -> Array:
        params = target.constrain(z)
        assert block.draw is not None
        drawn = target.unconstrain(params | block.draw(key, params, target.binding.view))
        return jnp.where(np.isin(np.arange(target.size), indices), drawn, z)

    moves: list[metropolis.Move] = []
    rest = set(range(target.size))
    for block in blocks:
        for name in block.names:
            check_choice("parameter for a block called", name, target.coordinates)
        indices = sorted({i for name in block.names for i in target.coordinates[name]})
        rest -= set(indices)
        if indices:
            moves.append(
                metropolis.Gibbs(partial(redraw, block, indices), indices)
                if block.draw
                else metropolis.Walk(indices)
            )
    return [*moves, metropolis.Walk(sorted(rest))] if rest else moves


def _transform_moves(target: Target, mode: Mode) -> list[metropolis.Move]:
    def along(move: Any, z: Array, shift: Array) -> Array:
        params = target.constrain(z)
        return target.unconstrain(params | move(params, shift))

    def straight(index: int, z: Array, shift: Array) -> Array:
        column = mode.factor @ mode.factor[index]
        return z + shift * column / column[index]

    ridges = target.binding.moves.ridges(mode.params, target.binding.view)
    moves = [
        metropolis.Transform(partial(along, r.move), target.coordinates[r.lead][0]) for r in ridges
    ]
    if not moves:
        # Failing that, the others follow their regression on each coordinate at the mode.
        moves = [
            metropolis.Transform(partial(straight, i), i, lambda *_: jnp.zeros(()))
            for i in range(target.size)
        ]
    return [*moves, *(metropolis.Walk((i,)) for i in range(target.size))]


def _on_curve(
    target: Target, mode: Mode
) -> tuple[LogDensity, list[metropolis.Move], Callable[[Array], Array]]:
    curve = target.binding.moves.curve(mode.params, target.binding.view)
    if curve is None:
        raise ModelError(
            "transform-mh-published needs the stage model with gamma durations, constant or no "
            "hazards, free rates and no formulas. Use transform-mh."
        )

    def project(z: Array) -> Array:
        params = target.constrain(z)
        return target.unconstrain(params | curve.apply(params))

    def log_density(z: Array) -> Array:
        return target.log_likelihood(project(z)) + target.log_prior(z, without=curve.dependent)

    free = sorted(set(range(target.size)) - set(target.coordinates[curve.dependent]))
    return log_density, [metropolis.Walk((i,)) for i in free], project


def _labels(target: Target, moves: Sequence[metropolis.Move]) -> Names:
    names = target.free_names

    def label(move: Any) -> str:
        if isinstance(move, metropolis.Transform):
            return f"ridge of {names[move.lead]}"
        own = [names[i] for i in move.indices]
        return " ".join(own if len(own) <= 4 else [*own[:3], f"and {len(own) - 3} more"])

    return Names(tuple(map(label, moves)), ())


def run_chains(
    plan: ChainPlan,
    binding: Binding,
    key: Array,
    mode: Mode,
    effort: Effort,
    priors: Mapping[str, Any],
) -> Run:
    target = Target(binding, priors)
    own, data = binding.moves, target.binding.view

    def to_bounded(positions: Array) -> Array:
        draws = positions.reshape(-1, target.size).T  # last, where a CPU vectorises
        return jax.vmap(target.to_bounded, 1, 1)(draws).T.reshape(positions.shape)

    if plan.kernel == "independence":
        chains = independence.run_chains(
            key,
            partial(target.log_densities, width=independence.BLOCK),
            mode.position,
            mode.factor,
            chains=plan.chains,
            draws=plan.draws,
            warmup=plan.warmup * effort.stretch,
            thin=effort.thin,
            is_cautious=effort.retry_level > 0,
        )
        positions = to_bounded(chains.positions)
        return Run(positions, chains.acceptance, chains.evaluations, max_weight=chains.max_weight)

    log_density: LogDensity = target.log_density
    moves: list[metropolis.Move] | None = None
    project = None
    if plan.kernel == "single-site-mh":
        moves = [metropolis.Walk((i,)) for i in range(target.size)]
    elif plan.kernel == "blocked-mh":
        moves = _block_moves(target, own.blocks(data) if plan.blocks is None else plan.blocks)
    elif plan.kernel == "transform-mh":
        moves = _transform_moves(target, mode)
    elif plan.kernel == "transform-mh-published":
        log_density, moves, project = _on_curve(target, mode)
    elif plan.kernel in own.samplers():
        moves = _block_moves(target, own.samplers()[plan.kernel](data, priors))

    def chain(key: Array) -> tuple:
        if moves is None:
            return _numpyro_chain(key, target, mode, plan, effort)
        return _metropolis_chain(key, log_density, moves, mode, plan, effort)

    positions, evaluations, records = jax.vmap(chain)(jax.random.split(key, plan.chains))
    if project is not None:
        positions = jax.vmap(jax.vmap(project))(positions)
    divergences = jnp.round(records[:, 0].sum() * plan.draws * effort.thin).astype(int)
    acceptance = records[:, 1:].mean(axis=0)
    run = Run(to_bounded(positions), acceptance.mean(), evaluations.sum(), divergences)
    return run if moves is None else run._replace(by_move=(_labels(target, moves), acceptance))
