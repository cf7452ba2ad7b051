"""Times to death, with censoring (Saha 1997; Kaplan and Meier 1958; Cox 1972)."""

MODELS = {
    "koziol-green": "Weibull lifetimes, with censoring in proportion to the hazard of death",
    "kaplan-meier": "the survival curve, its median, and a log-rank test",
    "cumulative-incidence": "the chance of dying of each cause, and daily mortality by cause",
    "weibull": "Weibull lifetimes with ordinary censoring, and covariates",
    "cox": "proportional hazards, with no model for the baseline",
}
STORED = {
    "koziol-green": "koziol_green:KoziolGreen",
    "kaplan-meier": "kaplan_meier:KaplanMeier",
    "cumulative-incidence": "incidence:CumulativeIncidence",
    "weibull": "weibull:Weibull",
    "cox": "cox:Cox",
    "lifetimes": "records:Lifetimes",
}
