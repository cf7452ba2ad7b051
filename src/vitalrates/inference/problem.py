"""`vitalrates.problem`: a model and a design, as pure JAX functions."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import for_priors
from vitalrates.core.data import Data, is_traced, own_copy
from vitalrates.core.errors import DataError, ModelError
from vitalrates.core.model import Model
from vitalrates.core.parameters import Params
from vitalrates.design.bind import bind, for_sampling, for_simulation, traceable
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.inference.arguments import check_level, check_model, kind_of
from vitalrates.inference.likelihood import pure
from vitalrates.inference.likelihood.information import information
from vitalrates.inference.simulation import cheapest_resolution, slots_of, true_params
from vitalrates_kernels.lapack import never_stacked
from vitalrates_kernels.precision import require_x64
from vitalrates_kernels.sharding import on_each_device


@cache
def _program(function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """Problems of one structure share it."""
    return jax.jit(on_each_device(partial(function, *static)))


def _simulate(design: Binding, key: Array, params: Params) -> Any:
    return design.simulate(key, params).data


def _log_likelihood(binding: Binding, params: Params) -> Array:
    return binding.prepared().summed(params)


def _sample(plan: Any, names: tuple[str, ...], *arguments: Any) -> Any:
    from vitalrates.inference.mcmc.pure import sample

    return never_stacked(partial(sample, plan, names))(*jax.lax.stop_gradient(arguments))


def _shapes(data: Any) -> dict[str, tuple[int, ...]]:
    paths = jax.tree.flatten_with_path(data)[0]
    return {jax.tree_util.keystr(path).lstrip("."): np.shape(leaf) for path, leaf in paths}


class Problem:
    """All that comes of a model meeting a design, and none of its outcomes. `problem` makes one.

    Its methods work under `jit`, `vmap`, `grad` and `shard_map`, in 64-bit mode. The data that they
    take are the design with other outcomes: from `simulate`, or from `design.with_outcomes`.
    """

    def __init__(self, observed: Binding, simulated: Binding) -> None:
        # They differ where a row of the design stands for several animals.
        self._observed, self._simulated = observed, simulated

    @property
    def model(self) -> Model:
        """With the options that the design implies, at this resolution."""
        return self._observed.model

    @cached_property
    def _structure(self) -> tuple[Any, ...]:
        found: list[Any] = []

        def trace(binding: Binding) -> None:
            layout = Layout(binding.prepared())
            names = layout.report(layout.constrain(jnp.zeros(layout.size)))[0].names
            found.extend([names, tuple(layout.free_names)])

        with jax.enable_x64(True):
            jax.eval_shape(trace, self._observed)
            return *found, slots_of(self._observed)

    @property
    def names(self) -> tuple[str, ...]:
        """The reported quantities, in the order of every array of results."""
        return self._structure[0]

    @property
    def free_names(self) -> tuple[str, ...]:
        """The free parameters, in the order of `information`."""
        return self._structure[1]

    def params(self, truth: Mapping[str, Any]) -> Params:
        """Every parameter, from values that are read as a study's truth is.

        They may be traced. One outside its range is then NaN, as it cannot be refused.
        """
        with jax.enable_x64(True):
            return true_params(self._observed, truth, self._structure[2])

    def _with(self, data: Any) -> Binding:
        require_x64("A problem")
        if isinstance(data, Data) and isinstance(data, type(self._observed.data)):
            is_simulated = np.shape(data.weight) == np.shape(self._simulated.data.weight)
            design = self._simulated if is_simulated else self._observed
            binding = design.with_data(own_copy(data)._general())
        else:
            design, binding = self._observed, self._observed.with_data(traceable(data))
        given, wanted = _shapes(binding.data), _shapes(design.data)
        if not (given.keys() & wanted.keys()):
            raise DataError("These data are not of the kind that the problem's design is.")
        is_bound = isinstance(design.data, Data) or design.lengths
        for name in (n for n in wanted if is_bound and given.get(n, wanted[n]) != wanted[n]):
            raise DataError(
                f"{name} has the shape {given[name]}, but the design's is {wanted[name]}. For "
                "another design make another problem, and for many data sets use jax.vmap."
            )
        return binding

    def simulate(self, key: Array, params: Params) -> Any:
        """The design with new outcomes, and a row for each animal if the model follows them."""
        require_x64("A problem")
        data = _program(_simulate)(self._simulated, key, self._checked(params))
        return data.portable(self._simulated.data) if isinstance(data, Data) else data

    def _checked(self, params: Params) -> Params:
        slots = self._structure[2]
        for name in (
            n for n, s in slots.items() if np.shape(params.get(n, [[]])) != s.parameter.shape
        ):
            raise ModelError(f"{name} is missing, or of another shape. Use problem.params(...).")
        return {name: jnp.asarray(own_copy(params[name]), float) for name in slots}

    def log_likelihood(self, params: Params, data: Any) -> Array:
        """One number, with the weights applied and any random effects integrated out."""
        return _program(_log_likelihood)(self._with(data), self._checked(params))

    def mle(self, data: Any, *, level: float = 0.95) -> pure.Found:
        """The maximum-likelihood fit at this resolution, from the model's own start.

        Returns:
            `estimate`, `se`, Wald's `lower` and `upper`, and `covariance`, which follow `names`;
            `params`, `log_likelihood` and `status`. The status is 0 (ok), 1 (boundary), 2 (not
            identified), 3 (not converged), 4 (failed) or 5 (use `refined`).
        """
        kind_of(self.model, "mle")
        check_level(level)
        return _program(pure.mle)(self._with(data), level)

    def sample(
        self,
        key: Array,
        data: Any,
        *,
        kernel: Any = "nuts",
        priors: Any = None,
        level: float = 0.95,
        chains: int = 4,
        draws: int | None = None,
        warmup: int | None = None,
        thin: int | None = None,
        blocks: Sequence[Any] | None = None,
    ) -> Any:
        """Chains of a fixed length. The options are those of `vitalrates.sample`.

        Returns:
            `draws` by name; `estimate`, `se`, `lower`, `upper`, `rhat` and `ess`, which follow
            `names`; `acceptance`, `divergences`, and a `status` as from `mle`.
        """
        from vitalrates.inference.mcmc.runs import chain_plan
        from vitalrates.inference.mcmc.sampling import check_priors, settings_for

        binding = self._with(data)
        lengths: Any = {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin}
        with jax.ensure_compile_time_eval():
            settings = settings_for(
                self.model, kernel=kernel, priors=priors, level=level, blocks=blocks, **lengths
            )
            model = for_priors(self.model, tuple(settings.priors))
            if settings.priors and not is_traced(settings.priors):
                check_priors(self._observed.replace(model=model), settings.priors)
        plan = chain_plan("nuts" if kernel == "bayes" else kernel, settings)
        binding = for_sampling(binding.replace(model=model))
        return _program(_sample, plan, self.names)(binding, key, settings.priors, thin or 1, level)

    def information(self, params: Params, design: Any = None) -> Array:
        """The expected information about `free_names`, on their natural scale.

        It is exact for counts and capture histories, and otherwise the mean over 2000 simulated
        data sets. `design` is by default the problem's own; it may be traced and differentiated.
        """
        kind_of(self.model, "mle")
        binding = self._with(self._simulated.data if design is None else design)
        return _program(information)(binding, self._checked(params))

    def refined(self) -> "Problem":
        """At a finer resolution, for a status of 5. It is this one if there is none."""
        binding = self._observed
        for is_underresolved in (False, True):
            binding = binding.at(
                binding.finer(is_underresolved=is_underresolved) or binding.precision
            )
        return Problem(binding, self._simulated.at(binding.precision))


def problem(model: Model, design: Any, *, near: Mapping[str, Any] | None = None) -> Problem:
    """Bind a model to a design, once and on the host, for use inside your own JAX code.

    Args:
        model: a built-in model, or your own.
        design: a data set, real or made by a family's `design`. Its outcomes are ignored.
        near: true values, which pick the cheapest numerical resolution, and never the start.

    Returns:
        The `Problem`.

    Examples:
        >>> problem = vr.problem(vr.catch_curves.CatchCurve(), vr.catch_curves.design(200))
        >>> def estimate(key):
        ...     return problem.mle(problem.simulate(key, problem.params({"survival": 0.6})))
        >>> with jax.enable_x64(True):
        ...     found = jax.jit(jax.vmap(estimate))(jax.random.split(jax.random.key(0), 100))
        >>> problem.names, found.estimate.shape, int(np.max(found.status.tolist()))
        (('survival', 'mortality_rate'), (100, 2), 0)
    """
    check_model(model)
    with jax.enable_x64(True):
        observed = bind(model, design)
        if near is not None:
            observed = cheapest_resolution(observed, true_params(observed, near))
        return Problem(observed, for_simulation(observed))
