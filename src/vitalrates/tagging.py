"""Exploitation, abundance and survival, from tagged animals."""

from vitalrates.families.tagging.closed import ClosedPopulation, samples_design
from vitalrates.families.tagging.creel import Creel
from vitalrates.families.tagging.histories import read_captures, read_returns
from vitalrates.families.tagging.jolly_seber import JollySeber, captures_design
from vitalrates.families.tagging.readers import read_creel, read_samples
from vitalrates.families.tagging.recoveries import returns_design
from vitalrates.families.tagging.returns import TagReturn
from vitalrates.families.tagging.survey import creel_design

__all__ = [
    "ClosedPopulation",
    "Creel",
    "JollySeber",
    "TagReturn",
    "captures_design",
    "creel_design",
    "read_captures",
    "read_creel",
    "read_returns",
    "read_samples",
    "returns_design",
    "samples_design",
]
