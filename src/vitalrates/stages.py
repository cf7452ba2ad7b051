"""Stage durations and death rates, from counts of animals by stage."""

from vitalrates.families.stages.counts import design
from vitalrates.families.stages.death_reader import read_deaths
from vitalrates.families.stages.deaths import StageHazards
from vitalrates.families.stages.forecast import forecast
from vitalrates.families.stages.model import StageDuration
from vitalrates.families.stages.probabilities import probabilities
from vitalrates.families.stages.reader import read
from vitalrates.families.stages.stays import design_deaths

__all__ = [
    "StageDuration",
    "StageHazards",
    "design",
    "design_deaths",
    "forecast",
    "probabilities",
    "read",
    "read_deaths",
]
