"""The built-in studies: when the assumption holds and fails, and the source's own two."""

from vitalrates.catalogue import BuiltInStudy, Scenario
from vitalrates.families.lifetimes.gibbs import simulation_scale_prior
from vitalrates.families.lifetimes.koziol_green import KoziolGreen
from vitalrates.families.lifetimes.records import design
from vitalrates.families.lifetimes.weibull import Weibull

_RATIOS = (0.25, 0.5, 1.0)
# For the shape and the censoring ratio. Section 4.3.7 uses the third.
_PRIOR_SETS = {
    1: ("Normal(0, 2, low=0.1, high=6)", "Exponential(2, high=3)"),
    2: ("Gamma(3, 1, low=0.1, high=6)", "Uniform(0, 3)"),
    3: ("Normal(0, 1, low=1, high=4)", "Exponential(2, high=3)"),
    4: ("Gamma(3, 3, low=1, high=4)", "Uniform(0, 3)"),
}


def scenarios() -> list[Scenario]:
    """About a third of 100 animals are censored: in step with deaths, or all at the study's end."""
    truth, times = {"scale": 2.0, "shape": 1.5}, (0.5, 1.0, 1.5, 2.0)
    return [
        Scenario(
            name="assumption-holds",
            model=KoziolGreen(),
            truth=truth | {"censoring_ratio": 0.5},
            design=design(100, times=times),
        ),
        Scenario(
            name="assumption-fails",
            model=Weibull(),
            truth=truth,
            design=design(100, follow_up=2.13, times=times),
            fitted=KoziolGreen(),
        ),
    ]


def _saha(animals: int, ratio: float, prior_set: int) -> Scenario:
    shape, censoring = _PRIOR_SETS[prior_set]
    return Scenario(
        name=f"n{animals}-ratio{ratio:g}-set{prior_set}",
        model=KoziolGreen(),
        truth={"scale": 0.5, "shape": 1.5, "censoring_ratio": ratio},
        design=design(animals, times=(0.05, 0.2, 0.4, 0.6, 0.9, 1.3)),
        priors={"scale": simulation_scale_prior, "shape": shape, "censoring_ratio": censoring},
    )


STUDIES = {
    "koziol-green": BuiltInStudy(
        about="Three estimates of a survival curve, when the assumption holds and when it fails",
        scenarios=scenarios,
        methods=("kaplan-meier", "mle", "bayes"),
    ),
    "saha-4-3-7": BuiltInStudy(
        about="The Gibbs sampler on 20 and 60 animals, with 20%, 33% and 50% censored",
        scenarios=lambda: [_saha(n, ratio, 3) for n in (20, 60) for ratio in _RATIOS],
        methods=("gibbs",),
        replicates=100,
    ),
    "saha-4-3-8": BuiltInStudy(
        about="Maximum likelihood against four priors along the survival curve, on 20 animals",
        scenarios=lambda: [_saha(20, ratio, k) for k in _PRIOR_SETS for ratio in _RATIOS],
        methods=("mle", "bayes"),
        replicates=100,
    ),
}
