"""Daily and age-specific survival of nests, from visits to them."""

from vitalrates.families.nests.age import AgeSpecificSurvival
from vitalrates.families.nests.daily import DailySurvival
from vitalrates.families.nests.reader import read
from vitalrates.families.nests.visits import design

__all__ = ["AgeSpecificSurvival", "DailySurvival", "design", "read"]
