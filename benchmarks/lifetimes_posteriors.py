"""Both published posteriors, by Gibbs and by NUTS: python benchmarks/lifetimes_posteriors.py"""

import sys
from itertools import product
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from tests.families.lifetimes.test_koziol_green import test_posteriors
from vitalrates import registry
from vitalrates.lifetimes import read

if __name__ == "__main__":
    example = registry.examples()["myeloma"]
    data = read(example.path, time_divisor=12, **example.read_options)
    for kernel, priors in product(("gibbs", "nuts"), ("saha-a", "saha-b")):
        test_posteriors(data, kernel, priors)
        print(f"{priors} by {kernel}: within Monte Carlo error of quadrature", flush=True)
