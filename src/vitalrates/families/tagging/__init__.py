"""Exploitation, abundance and survival from tagged animals (Saha 1997; Seber 1982)."""

MODELS = {
    "creel": "exploitation, from the tags seen in a creel survey",
    "abundance": "the size of a closed population: Petersen, Chapman, Schnabel, Schumacher",
    "jolly-seber": "abundance, survival and recruitment of an open population",
    "tag-return": "survival, exploitation and natural mortality from tags returned (Brownie)",
}
STORED = {
    "creel": "creel:Creel",
    "abundance": "closed:ClosedPopulation",
    "jolly-seber": "jolly_seber:JollySeber",
    "tag-return": "returns:TagReturn",
    "survey": "survey:Survey",
    "samples": "closed:Samples",
    "captures": "jolly_seber:Captures",
    "returns": "recoveries:Returns",
}
