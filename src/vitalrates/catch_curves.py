"""Annual survival and total mortality, from the catch at each age."""

from vitalrates.families.catch_curves.catch import design
from vitalrates.families.catch_curves.model import CatchCurve
from vitalrates.families.catch_curves.reader import read
from vitalrates.families.catch_curves.zero_class import zero_class_tests

__all__ = ["CatchCurve", "design", "read", "zero_class_tests"]
