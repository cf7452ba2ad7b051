"""Movement, abundance, recruitment and survival from marked animals, as MARK defines them."""

MODELS = {
    "multistate": "survival, detection and movement between sites or states (Arnason-Schwarz)",
    "popan": "abundance, entries and survival of an open population",
    "pradel": "population growth, recruitment and survival",
    "closed": "abundance of a closed population, from its capture histories",
    "known-fate": "survival of animals whose fate is known in each interval",
    "live-dead": "survival from live recaptures and dead recoveries (Burnham; Seber)",
    "robust": "survival, temporary emigration and abundance (Pollock's robust design)",
}
STORED = {
    "multistate": "multistate:Multistate",
    "popan": "popan:Popan",
    "pradel": "pradel:Pradel",
    "closed": "closed:Closed",
    "known-fate": "known_fate:KnownFate",
    "live-dead": "live_dead:LiveDead",
    "robust": "robust:Robust",
    "encounters": "encounters:Encounters",
}
# The kind of history that each model reads
KINDS = {name: name for name in MODELS} | dict.fromkeys(("popan", "pradel", "closed"), "captures")
MOST_STATES = 20
