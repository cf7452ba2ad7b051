"""Annual survival from the ages in one sample of fish (Robson 1959; Chapman and Robson 1960)."""

MODELS = {"catch-curve": "annual survival and total mortality, from the catch at each age"}
TOOLS = {"zero-class": "test up the ages of a catch curve for the first that is fully recruited"}
STORED = {
    "catch-curve": "model:CatchCurve",
    "catch": "catch:Catch",
}
