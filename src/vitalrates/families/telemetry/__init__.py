"""Survival of tagged animals past lines of receivers (Cormack-Jolly-Seber; Muthukumarana 2007)."""

MODELS = {
    "cjs": "survival and detection, from capture or detection histories",
    "travel-time": "daily survival, detection and travel times past lines of receivers",
}
TOOLS = {"histories": "turn receiver detections into a row for each fish"}
STORED = {
    "cjs": "cjs:CJS",
    "travel-time": "travel_time:TravelTime",
    "histories": "records:Histories",
}
