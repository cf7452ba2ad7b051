"""`vitalrates.sample`"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from vitalrates.core.capabilities import for_priors
from vitalrates.core.compilation import program
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.core.moves import Block
from vitalrates.core.quantities import Names
from vitalrates.core.status import NOT_THE_POSTERIOR, Status
from vitalrates.design.bind import for_sampling
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.design.priors import describe_priors, given_priors
from vitalrates.inference.arguments import (
    KERNELS,
    check_level,
    check_model,
    check_whole,
    kind_of,
    methods_of,
)
from vitalrates.inference.batching import Batch, take
from vitalrates.inference.datasets import Member, for_each
from vitalrates.inference.likelihood import assessment
from vitalrates.inference.mcmc import runs
from vitalrates.inference.mcmc.criteria import influence_warnings, posterior_criteria
from vitalrates.inference.streams import keys_for
from vitalrates.results.estimates import estimates_of
from vitalrates.results.posterior import Posterior
from vitalrates_kernels.diagnostics import multivariate_rhat


def at_position(binding: Binding, x: Any) -> tuple[Any, Any]:
    layout = Layout(binding.prepared())
    return layout.constrain(x), layout.log_likelihood(x)


def check_priors(binding: Binding, priors: Mapping[str, Any]) -> dict[str, str]:
    """The priors in words, or an error if they do not suit the model."""
    layout = Layout(for_sampling(binding))
    if not layout.size:
        raise ModelError("Every parameter is fixed, so there is no posterior to sample.")
    return describe_priors(layout, priors, layout.constrain(jax.numpy.zeros(layout.size)))


def _warnings(binding: Binding, sample: runs.Sample, is_length_given: bool) -> Iterator[str]:
    summary, plan = sample.summary, sample.plan
    if plan.kernel == "transform-mh-published":
        yield NOT_THE_POSTERIOR
    is_inaccurate = not sample.error < binding.resolution.likelihood_tolerance and np.isfinite(
        summary.log_likelihood
    )
    if is_inaccurate:
        yield assessment.inaccuracy_warning(binding.model, float(sample.error))
    elif summary.status == Status.FAILED:
        yield (
            "Sampling failed: the posterior density is not finite. Check the data, fixed values "
            "and priors."
        )
    if summary.status == Status.FAILED:
        return
    if sample.run.divergences:
        kernel = "HMC" if sample.plan.kernel == "hmc" else "NUTS"
        yield (
            f"{kernel} had {sample.run.divergences} divergent transitions, so it may have missed "
            "part of the posterior. Tighter priors or a simpler model may help."
        )
    if summary.status == Status.NOT_CONVERGED and not is_inaccurate:
        assert sample.detail is not None
        is_poor = (sample.rhat > runs.MOST_RHAT) | (
            np.minimum(summary.ess, sample.detail.ess_tail) < runs.LEAST_ESS
        )
        names = ", ".join(np.array(summary.names.names)[is_poor][:12])
        cause = (
            f"R-hat is above {runs.MOST_RHAT}, or the effective sample size below "
            f"{runs.LEAST_ESS}, for {names}"
        )
        remedy = (
            "Leave the length to the sampler"
            if is_length_given
            else "Try nuts, tighter priors or a simpler model"
        )
        yield (
            "The chains mixed poorly, so these numbers cannot be trusted: "
            f"{cause if names else 'they did not explore the tails'}. {remedy}."
        )


def _posterior(
    member: Member, sample: runs.Sample, settings: runs.Settings, priors: dict[str, str]
) -> Posterior:
    plan, positions, summary = sample.plan, sample.run.positions, sample.summary
    centre = positions.mean(axis=(0, 1))
    binding = for_sampling(member.binding).at(sample.precision)
    params, log_likelihood = program(at_position, "brief")(binding, centre)
    sample = sample._replace(summary=summary._replace(log_likelihood=log_likelihood))
    assert sample.detail is not None
    columns = {"rhat": sample.rhat, "ess": summary.ess, **sample.detail._asdict()}
    if summary.status == Status.FAILED:
        for column in (
            summary.estimate,
            summary.se,
            summary.lower,
            summary.upper,
            *columns.values(),
        ):
            column[:] = np.nan
    kernel = (
        plan.kernel
        if isinstance(plan.kernel, str)
        else getattr(plan.kernel, "func", plan.kernel).__name__
    )
    moves, rates = sample.run.by_move or (Names((), ()), ())
    posterior = Posterior(
        model=binding.model,
        data=member.data,
        _binding=binding,
        _constraints=summary.names.constraints,
        method="bayes" if settings.kernel == "bayes" else kernel,
        kernel=kernel,
        status=Status(summary.status).name.lower(),
        level=settings.level,
        estimates=estimates_of(summary),
        log_likelihood=float(log_likelihood),
        warnings=tuple(_warnings(binding, sample, bool(settings.draws or settings.thin))),
        statistics={
            "chains": plan.chains,
            "draws": plan.draws,
            "thin": int(sample.thin),
            "acceptance": float(sample.run.acceptance),
            "divergences": int(sample.run.divergences),
            "multivariate_rhat": float(program(multivariate_rhat, "brief")(positions)),
            **{f"acceptance[{name}]": float(x) for name, x in zip(moves.names, rates, strict=True)},
        },
        priors=priors,
        params=params,
        _position=centre,
        _covariance=np.atleast_2d(np.cov(positions.reshape(-1, len(centre)).T)),
        _inaccuracy=float(sample.error),
        _columns=columns,
        _given_priors=settings.priors,
        _positions=positions,
    )
    if not (binding.moves.reports_criteria and posterior.succeeded):
        return posterior
    criteria = posterior_criteria(posterior)
    warnings = (*posterior.warnings, *influence_warnings(criteria, "this model"))
    return replace(posterior, statistics=posterior.statistics | criteria, warnings=warnings)


def settings_for(
    model: Model,
    *,
    kernel: Any,
    priors: Any,
    level: float,
    chains: int,
    draws: int | None,
    warmup: int | None,
    thin: int | None,
    blocks: Sequence[Any] | None,
) -> runs.Settings:
    """The arguments of `sample`, checked."""
    check_model(model)
    check_level(level)
    check_whole("The number of chains", chains, 1, 256)
    for name, value, least in (("draws", draws, 8), ("warmup", warmup, 0), ("thin", thin, 1)):
        if value is not None:
            check_whole(name, value, least, 4_000_000 // chains)
    if not isinstance(kernel, str) and (not callable(kernel) or hasattr(kernel, "__self__")):
        raise ModelError(
            "Pass a NumPyro kernel's class, or a functools.partial of it, not an instance."
        )
    if blocks is not None and kernel != "blocked-mh":
        raise ModelError("blocks are for the kernel blocked-mh.")
    if isinstance(kernel, str) and kernel not in KERNELS:
        own = [name for name, kind in methods_of(model).items() if kind == "sampler"]
        check_choice("kernel", kernel, dict.fromkeys([*KERNELS, *own]))
    kind_of(model, kernel if isinstance(kernel, str) else "bayes")
    with engine_mode():
        given = given_priors(model, priors)
    return runs.Settings(
        kernel=kernel,
        priors=given,
        chains=chains,
        draws=draws,
        warmup=warmup,
        thin=thin,
        blocks=None
        if blocks is None
        else tuple(b if isinstance(b, Block) else Block(b) for b in blocks),
        level=level,
    )


def sample(
    model: Model,
    data: Any,
    *,
    kernel: Any = "bayes",
    priors: Any = None,
    seed: int = 0,
    level: float = 0.95,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    blocks: Sequence[Any] | None = None,
) -> Any:
    """Sample the posterior of a data set, or of a list or dict of them in one batch.

    Args:
        model: a built-in model, or your own.
        data: what the model's reader or `simulate` returns.
        kernel: "bayes" (the independence sampler, then NUTS if that fails the diagnostics), "nuts",
            "hmc", "independence", "blocked-mh", "single-site-mh", "transform-mh",
            "transform-mh-published", one of the model's own, or a NumPyro kernel class (any
            function that takes `potential_fn=`).
        priors: NumPyro distributions, or text such as "Gamma(2, 0.5)", by the name of a parameter
            or of one element; or the name of one of the model's sets. Others keep their defaults.
        seed: for the chains.
        level: the probability within each interval.
        chains: how many.
        draws: those kept from each chain. Without this or `thin`, the chains run on until the
            diagnostics pass.
        warmup: the steps of tuning that each chain begins with.
        thin: the steps between kept draws.
        blocks: for "blocked-mh", lists of names or `Block`s, in place of the model's.

    Returns:
        A `Posterior`, or a list or dict of them. Poor mixing is a `status`; it does not raise.

    Examples:
        >>> data = vr.example("myeloma")
        >>> post = vr.sample(vr.lifetimes.Weibull(), data, priors={"shape": "Gamma(2, 2)"})
        >>> post.status, post.draws["shape"].shape
        ('ok', (4, 1024))
    """
    check_whole("The seed", seed, 0)
    lengths: Any = {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin}
    settings = settings_for(
        model, kernel=kernel, priors=priors, level=level, blocks=blocks, **lengths
    )

    def work(members: list[Member], batch: Batch, indices: np.ndarray) -> list[Posterior]:
        described = [check_priors(member.binding, settings.priors) for member in members]
        samples = runs.sample_batch(batch, keys_for(seed, 1, indices), settings)
        return [
            _posterior(member, take(samples, i), settings, described[i])
            for i, member in enumerate(members)
        ]

    return for_each(for_priors(model, tuple(settings.priors)), data, "bayes", work)
