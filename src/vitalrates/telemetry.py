"""Survival, detection and travel times of tagged animals."""

from vitalrates.families.telemetry.arrivals import histories
from vitalrates.families.telemetry.cjs import CJS
from vitalrates.families.telemetry.reader import read
from vitalrates.families.telemetry.records import design
from vitalrates.families.telemetry.travel_time import TravelTime

__all__ = ["CJS", "TravelTime", "design", "histories", "read"]
