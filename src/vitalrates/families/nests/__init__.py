"""Nest survival (Mayfield 1975; Dinsmore et al. 2002; He 2003; Cao et al. 2009)."""

MODELS = {
    "nest": "daily survival of nests, with covariates, as in MARK; Mayfield's estimate",
    "nest-age": "survival of nests by age, when their ages are unknown",
}
STORED = {
    "nest": "daily:DailySurvival",
    "nest-age": "age:AgeSpecificSurvival",
    "nests": "visits:Nests",
    "nest-covariates": "covariates:Covariates",
}
