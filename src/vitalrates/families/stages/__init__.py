"""Stage durations from destructive samples (Pham 2016; Schuh and Tweedie 1980)."""

MODELS = {
    "stages": "durations and death rates of stages, from counts by stage",
    "stage-hazards": "hazards by stage, from known times of death",
}
STORED = {
    "stages": "model:StageDuration",
    "stage-hazards": "deaths:StageHazards",
    "stage-counts": "counts:StageCounts",
    "stage-deaths": "stays:StageDeaths",
}
