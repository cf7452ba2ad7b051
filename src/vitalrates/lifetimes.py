"""Survival curves and hazards, from times to death or censoring."""

from vitalrates.families.lifetimes.cox import Cox
from vitalrates.families.lifetimes.incidence import CumulativeIncidence
from vitalrates.families.lifetimes.kaplan_meier import KaplanMeier
from vitalrates.families.lifetimes.koziol_green import KoziolGreen
from vitalrates.families.lifetimes.reader import read
from vitalrates.families.lifetimes.records import design
from vitalrates.families.lifetimes.weibull import Weibull

__all__ = ["Cox", "CumulativeIncidence", "KaplanMeier", "KoziolGreen", "Weibull", "design", "read"]
