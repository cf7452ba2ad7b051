# ruff: noqa: E501
"""Results for other people's data, from saved MARK output or an independent likelihood.

Each has a command, then -2 log L, AICc, and estimates with any standard errors and limits.
"""

import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd


class Reference(NamedTuple):
    command: str
    twice: float | None
    aicc: float | None
    estimates: dict
    formulas: str = ""
    statistics: dict = {}  # noqa: RUF012

    def arguments(self, field, folder):
        model, file, *rest = shlex.split(self.command)
        path = field / (file if "/" in file else f"recapture/{file}")
        if file.endswith("brownie.inp"):
            (path := folder / file).write_text(
                "0010 5032; 0011 1390; 1000 6795; 1001 626; 1100 1616;"
            )
        formulas = (("--formula", text) for text in self.formulas.split(";") if text)
        return ["fit", model, path, *rest, *(word for pair in formulas for word in pair), "--json"]

    def gaps(self, result):
        """Each as a share of its tolerance: 0.01 for criteria, and 3e-4 for the rest."""
        rows = pd.DataFrame(result["estimates"]).set_index("name").astype({"se": float})
        found = {"-2 log L": (-2 * result["log_likelihood"], self.twice)}
        found |= {k: (result[k], x) for k, x in ({"aicc": self.aicc} | self.statistics).items()}
        gaps = {name: abs(own - x) / 0.01 for name, (own, x) in found.items() if x is not None}
        for name, wanted in self.estimates.items():
            is_count = name.startswith(("abundance", "superpop", "gross", "net", "unseen"))
            for column, x in zip(
                ("estimate", "se", "lower", "upper"), np.ravel(wanted), strict=False
            ):
                gap = abs(rows.loc[name, column] - x) / (abs(x) if is_count else 1) / 3e-4
                gaps[f"{name} {column}"] = np.nan_to_num(gap, nan=np.inf)
        return gaps


def each(name, values, labels=None, first=1):
    labels = labels or range(first, first + len(values))
    return {name.format(label): value for label, value in zip(labels, values, strict=True)}


def mixed(command, rate, variable, twice, survival, detection, log_sd):
    """The rates are on the logit scale."""
    sd = 0 if log_sd is None else np.exp(log_sd[0]) * np.array([1, log_sd[1]])
    found = {"survival:Intercept": survival, "detection:Intercept": detection}
    other = "detection" if rate == "survival" else "survival"
    formulas = f"{rate} ~ (1 | {variable});{other} ~ 1 + 1"
    return Reference(command, twice, None, found | {f"{rate}_sd[{variable}]": sd}, formulas)


MOVES = ["1,2", "1,3", "2,1", "2,3", "3,1", "3,2"]
DIPPERS = "telemetry/dipper.inp --groups Male,Female"
CJS, WOLVES, STEADY = f"cjs {DIPPERS}", "cjs wolf.inp", "survival ~ 1;detection ~ 1"
FLOOD = "I((Time == 1) | (Time == 2))"
RABBITS = "closed edwardsandeberhardt.inp"
DUCKS = "known-fate blckduck.inp --covariates age,weight,wing,condition"
SHELDUCKS = "live-dead shelduck.inp --groups Male,Female --fix detection[5]=0"
MALLARDS = "live-dead mark_recapture/brownadt.inp"
ROBUST = "robust robust.inp --periods 2,2,4,5,2"
# fmt: off
REFERENCES = {
    "dippers": Reference(CJS, 666.83766, 670.86603, {
        "survival": (0.5602430, 0.0251330, 0.5105493, 0.6087577), "detection": (0.9025835, 0.0285857),
    }, STEADY, {"deviance": 84.360551, "sample_size": 426}),
    "dippers pooled": Reference("cjs telemetry/dipper.csv", 666.83766, None, {
    }, STEADY, {"deviance": 666.83766 - 608.67978}),
    "flood": Reference(CJS, 660.1028, 666.1597, {
        "survival:Intercept": (0.4351207, 0.1297482), "detection": 0.899793,
        f"survival:{FLOOD}": (-0.5599739, 0.2163758),
    }, f"survival ~ {FLOOD};detection ~ 1"),
    "flood in both": Reference(CJS, 660.06069, 668.15570, {
        "survival:Intercept": 0.4377032, f"survival:{FLOOD}": -0.5658252,
        "detection:Intercept": 2.1718277, "detection:I(Time == 1)": (0.2035926, 1.0218098),
    }, f"survival ~ {FLOOD};detection ~ I(Time == 1)"),
    "sex": Reference(CJS, 666.6762, 672.7331, {
        "survival:group[Male]": (0.079285, 0.197341),
    }, "survival ~ group;detection ~ 1"),
    "sex and time": Reference(CJS, 659.6491, 675.9945, {
        "survival:group[Male]": (0.056889, 0.199951),
    }, "survival ~ group + time;detection ~ 1"),
    "sex by time": Reference(CJS, 658.24092, 685.12441, {
        **each("survival[Female,{}]", [0.6358507, 0.4486879, 0.4609434, 0.6323290, 0.6410940, 0.5277391]),
        **each("survival[Male,{}]", [0.6173161, 0.4614109, 0.4981912, 0.6159035, 0.5757606, 0.6414342]),
        "detection": (0.9020769, 0.0290538),
    }, "survival ~ group * time;detection ~ 1"),
    "sex by time, detection by time": Reference(CJS, 655.47328, 690.97328, {}, "survival ~ group * time"),
    # MARK leaves out a detection of 1, and so has 21 parameters and another AICc.
    "sex by time in both": Reference(CJS, 653.95108, None, {
    }, "survival ~ group * time;detection ~ group * time", {"parameters": 22}),
    "two ages": Reference(CJS, 666.6804, 672.7373, {
        "survival[tsm=0]": 0.5508690, "survival[tsm=1+]": 0.5715988,
        "survival:Intercept": (0.2041823, 0.1390053), "survival:I(tsm > 0)": (0.0841951, 0.2119782),
    }, "survival ~ I(tsm > 0);detection ~ 1"),
    "every age": Reference(CJS, 662.8206, 677.0885, {
        **each("survival[tsm={}]", [0.551127, 0.556435, 0.637373, 0.536824, 0.609395, 0], first=0),
    }, "survival ~ C(tsm);detection ~ 1"),
    "trap dependence": Reference(CJS, 663.07715, None, {
        "survival": (0.573606, 0.034435),
        **each("detection[seen_before={}]", [(0.519030, 0.298209), (0.888048, 0.048592)], first=0),
    }, "survival ~ 1;detection ~ seen_before"),
    "wolves": Reference(WOLVES, 1386.07379, 1390.10209, {
        "survival": (0.905372, 0.011533), "detection": (0.299094, 0.017847),
    }, STEADY),
    "transient wolves": Reference(WOLVES, 1339.58134, 1345.63808, {
        "survival[tsm=1+]": (0.948975, 0.009964), "detection": (0.336455, 0.018782),
    }, "survival ~ I(tsm > 0);detection ~ 1"),
    "trap-happy wolves": Reference(WOLVES, 1335.49522, 1341.55196, {
        "survival": (0.924229, 0.011606),
        **each("detection[seen_before={}]", [(0.183170, 0.019937), (0.407961, 0.025595)], first=0),
    }, "survival ~ 1;detection ~ seen_before"),
    "dippers, survival by time": mixed(CJS, "survival", "time", 666.69903, (0.240544, 0.114659), (2.223077, 0.325906), (-2.118517, 1.553019)),
    "dippers, detection by time": mixed(CJS, "detection", "time", 666.83766, 0.242148, 2.226266, None),
    "wolves, survival by time": mixed(WOLVES, "survival", "time", 1381.14244, (2.568983, 0.314174), (-0.805643, 0.087081), (-0.075919, 0.273416)),
    "wolves, detection by time": mixed(WOLVES, "detection", "time", 1369.07302, (2.314129, 0.140588), (-0.863139, 0.128026), (-0.667807, 0.234605)),
    # By quadrature. Laplace's approximation is poor for an effect of each animal.
    "wolves, detection by animal": mixed(WOLVES, "detection", "animal", 1253.7487, (3.099259, 0.250085), (-2.228054, 0.258754), (0.553583, 0.134254)),
    # This one is from a grid of 1,001 points, as 101 Gauss-Hermite nodes leave an error of 4e-4.
    "wolves, survival by animal": mixed(WOLVES, "survival", "animal", 1342.56434, (1.311582, 0.392718), (-0.701010, 0.083951), (1.118933, 0.222380)),
    "dippers, survival by animal": mixed(CJS, "survival", "animal", 666.81588, (0.232264, 0.123281), (2.231367, 0.326835), (-1.608318, 3.479934)),
    "dippers, detection by animal": mixed(CJS, "detection", "animal", 663.26328, (0.304680, 0.132235), (3.440889, 1.115835), (0.968758, 0.608541)),
    "geese": Reference("multistate geese.inp", 73743.05799, 73763.07, {
        **each("survival[{}]", [(0.6726815, 0.0068869), (0.6833779, 0.0050722), (0.6380699, 0.0094721)]),
        "detection": (0.4167445, 0.0047413),
        **each("transition[{}]", [
            (0.2408600, 0.0067228), (0.0053393, 0.0012408), (0.1177690, 0.0036470),
            (0.0220092, 0.0016662), (0.0546930, 0.0052218), (0.2785761, 0.0098254)], MOVES),
    }, "survival ~ state", {"sample_size": 30169}),
    "geese alike": Reference("multistate geese.inp", 73762.35058, None, {
        "survival:Intercept": (0.7285802, 0.0183463), "detection:Intercept": (-0.3409441, 0.0194757),
    }, "survival ~ 1 + 1;detection ~ 1 + 1", {"parameters": 8}),
    "geese by state": Reference("multistate geese.inp", 73693.26736, None, {
        **each("survival[{}]", [0.653909, 0.684886, 0.671103]),
        **each("detection[{}]", [0.471483, 0.408053, 0.338011]),
        **each("transition[{}]", [0.258429, 0.006588, 0.107321, 0.025271, 0.045462, 0.257604], MOVES),
    }, "survival ~ state;detection ~ state", {"parameters": 12}),
    "mssurv": Reference("multistate mssurv.inp", 30443.77122, 30449.77, {
        "transition[A,C]": (0.1994334, 0.0035804), "transition[B,B]": (0.6011332, 0.0071609),
        "survival": (0.688146, 0.008419), "detection": (0.505161, 0.009319),
    }, "transition ~ 1", {"deviance": 42.74341}),
    "mssurv by time": Reference("multistate mssurv.inp", 30441.88976, 30455.90, {
        **each("survival[{}]", [0.6934040, 0.6934038, 0.6905539], "ABC"),
        **each("detection[{}]", [0.5065531, 0.5093881, 0.4926096]),
    }, "transition ~ 1;survival ~ state;detection ~ time", {"deviance": 40.86196}),
    "mssurv by move": Reference("multistate mssurv.inp", 30443.70622, 30463.72, {
        **each("transition[{}]", [0.1992484, 0.1989429, 0.2001096], ["A,B", "A,C", "C,A"]),
    }, "survival ~ state", {"deviance": 42.67842}),
    "popan by sex": Reference(f"popan {DIPPERS}", 719.85234, 779.16663, {
        "detection[Male]": 0.9288696, "detection[Female]": (0.8941235, 0.0421611),
        "superpopulation[Male]": (145.97255, 3.8082951),
        "superpopulation[Female]": (162.19677, 5.3028749, 156.21803, 179.28329),
        "gross_superpopulation[Female]": (211.62919, 9.5165980),
        **each("survival[Female,{}]", [0.6404660, 0.4516845, 0.4625773, 0.6342322, 0.6432941, 0.5318467]),
        **each("entry[Female,{}]", [0.1946659, 0.1760642, 0.1491685, 0.1201148, 0.1492595, 0.1419167]),
        **each("abundance[Female,{}]", [
            (11.160828, 3.4595054, 6.1641564, 20.207806), (38.722318, 6.0420244), 46.047311,
            45.495087, 48.336682, 55.304108, (52.431731, 6.9081210)]),
        **each("net_entries[Female,{}]", [
            (31.574188, 5.6025606), 28.557042, 24.194644, 19.482236, 24.209405, 23.018425]),
        **each("gross_entries[Female,{}]", [
            (39.128904, 8.4320053), 41.392811, 34.707610, 24.253213, 29.940795, 31.045031]),
    }, "survival ~ group * time;detection ~ group;entry ~ group * time"),
    "popan steady": Reference("popan telemetry/dipper.csv", 705.56563, 713.64346, {
        "survival": (0.559284, 0.025045), "detection": (0.908168, 0.027721),
        "superpopulation": (309.1735, 6.5187), "initial_share": 0.078704, "entry": 0.153549,
    }, "entry ~ 1"),
    "popan": Reference("popan telemetry/dipper.csv", 702.70539, 721.05902, {
        "survival": (0.559748, 0.025091), "detection": (0.906889, 0.028131),
        "superpopulation": (309.0242, 6.4765),
        **each("abundance[{}]", [24.2250, 66.2531, 91.5321, 97.8018, 97.3085, 102.7676, 97.7526]),
    }),
    "pradel": Reference(f"pradel {DIPPERS}", 1837.61232, 1843.65893, {
        "survival": (0.539439, 0.025270), "detection": (0.892326, 0.031202),
        "growth": (1.122282, 0.028346), "recruitment": (0.582843, 0.033724),
        "seniority": (0.480663, 0.023197),
    }),
    "pradel by time": Reference(f"pradel {DIPPERS}", 1795.34361, 1811.62596, {
        "survival": (0.560243, 0.025133), "detection": (0.902584, 0.028586),
        **each("growth[{}]", [2.732939, 1.380634, 1.068157, 0.994944, 1.056305, 0.951817]),
    }, "growth ~ time"),
    "voles": Reference("pradel voles.inp", None, None, {
        **each("seniority[{}]", [(0.705200, 0.067897), 0.668242, 0.652067, 0.596507], first=2),
    }, "survival ~ time;detection ~ time;growth ~ time", {"parameters": 14}),
    "M0": Reference(RABBITS, 375.59414, 379.60293, {
        "abundance": (96.25877, 6.87861, 86.603, 114.707), "capture": 0.081955,
    }),
    "M0 coefficients": Reference(RABBITS, 375.59414, 379.60293, {
        "capture:Intercept": (-2.416076, 0.1171742), "abundance:Intercept": (3.008588, 0.3395371),
    }, "capture ~ 1 + 1;abundance ~ 1"),
    "Mb": Reference(RABBITS, 375.53219, 381.54978, {
        "abundance": (93.89185, 10.81614), "capture": 0.086852, "recapture": 0.080982,
    }, "recapture ~ 1"),
    "Mb coefficients": Reference(RABBITS, 375.53219, 381.54978, {
        "capture:Intercept": (-2.352694, 0.2716165), "recapture:Intercept": (-2.429084, 0.1284003),
        "abundance:Intercept": (2.884345, 0.6045293),
    }, "capture ~ 1 + 1;recapture ~ 1 + 1;abundance ~ 1"),
    "trends": Reference(RABBITS, 354.0074, 364.0515, {
        "capture:Intercept": -2.3712300, "capture:Time": 0.0813806,
        "recapture:Intercept": -1.1114614, "recapture:Time": -0.1307622,
        "abundance:Intercept": (0.8847648, 1.5782832),
    }, "capture ~ Time;recapture ~ Time;abundance ~ 1"),
    "Mt": Reference(RABBITS, 316.03297, 354.59676, {
        "abundance": (95.07808, 6.61344), "capture[1]": 0.094659, "capture[16]": 0,
    }, "capture ~ time"),
    "mixture": Reference(f"{RABBITS} --mixtures 2", 361.61551, 369.64485, {
        "abundance": (135.47705, 36.60278), "mixture_share": 0.154761,
        "capture[A]": 0.179515, "capture[B]": 0.036024,
    }),
    "huggins": Reference(f"{RABBITS} --likelihood huggins", 883.40042, 885.40335, {
        "abundance": (97.15929, 6.96794, 87.282, 115.685), "capture": (0.081195, 0.008750),
    }),
    "condition": Reference(DUCKS, 132.5408, 136.5835, {
        "survival:Intercept": (-1.4613710, 3.3187394), "survival:condition": (0.9746188, 0.7843054),
        "survival": 0.9384871,
    }, "survival ~ condition"),
    "wing": Reference(DUCKS, 134.1435, 138.1862, {}, "survival ~ wing"),
    "age": Reference(DUCKS, 134.10876, None, {}, "survival ~ age"),
    "weight": Reference(DUCKS, 132.83935, None, {
        "survival:Intercept": (-0.714278, 3.025128), "survival:weight": (2.963688, 2.649005),
    }, "survival ~ weight"),
    "ducks": Reference(DUCKS, 134.14395, 136.15813, {
        "survival": (0.936620, 0.014458), "overall_survival": (0.592252, 0.073136),
    }),
    "ducks by time": Reference(DUCKS, 123.69500, None, {
        "survival[8]": 1, "overall_survival": (0.583079, 0.075637),
    }, "survival ~ time"),
    "staggered": Reference("known-fate staggered.inp", 17131.03982, None, {
        "survival": (0.559667, 0.004443),
    }, "", {"sample_size": 12486}),
    "staggered by time": Reference("known-fate staggered.inp", 16944.22078, None, {
        **each("survival[{}]", [0.423333, 0.509602, 0.573029, 0.596715, 0.610366]),
        "overall_survival": (0.045024, 0.002047),
    }, "survival ~ time"),
    "shelducks": Reference(SHELDUCKS, 14213.87053, 14221.87555, {
        "survival": (0.589427, 0.016245), "detection": (0.256783, 0.011983),
        "reporting": (0.106150, 0.004217), "fidelity": (0.848448, 0.030961),
    }, "", {"sample_size": 7969}),
    "shelducks by sex": Reference(SHELDUCKS, 14204.51255, None, {
        "survival[Male]": 0.588868, "fidelity[Male]": 0.883946,
        "survival[Female]": 0.594052, "fidelity[Female]": 0.792934,
    }, "survival ~ group;fidelity ~ group"),
    "ld1": Reference("live-dead ld1.inp --groups a,b --where group=b", 58842.22411, None, {
        "survival": (0.796712, 0.004904), "detection": (0.512498, 0.005418),
        "reporting": (0.598869, 0.010301), "fidelity": (0.884319, 0.006152),
    }),
    "seber": Reference(MALLARDS, 8658.23857, 8662.24033, {
        "survival": (0.634458, 0.014639), "reporting": (0.191055, 0.006089),
    }),
    "seber, survival by time": Reference("live-dead mallard_recoveries.inp", 8633.36308, 8653.39532, {
        "reporting": (0.184310, 0.007734), "survival[1]": (0.734429, 0.072212), "survival[9]": 0.631634,
    }, "survival ~ time"),
    "seber, reporting by time": Reference(MALLARDS, 8635.16089, 8655.19313, {
        "survival": (0.638435, 0.015361), "reporting[1]": 0.118373, "reporting[9]": 0.155874,
    }, "reporting ~ time"),
    "seber by time": Reference(MALLARDS, 8623.74037, 8657.83015, {
        "survival[1]": (0.579062, 0.114063), "reporting[1]": (0.102842, 0.040774),
    }, "survival ~ time;reporting ~ time", {"parameters": 17}),
    "brownie": Reference("live-dead brownie.inp", 19524.043, 19528.044, {
        "survival": (0.3494596, 0.0151347), "reporting": (0.298905, 0.006354),
    }, "", {"sample_size": 15459}),
    "robust": Reference(ROBUST, -17952.26471, -17926.20281, {
        "survival": (0.847055, 0.008300), "emigration": (0.129795, 0.011035),
        "staying_away": (0.124048, 0.051074),
        **each("capture[{}]", [0.665339, 0.618202, 0.606285, 0.606097, 0.432622]),
        **each("abundance[{}]", [1006.254, (801.391, 15.885), 685.993, 507.307, 428.651]),
    }),
    "random emigration": Reference(f"{ROBUST} --emigration random", -17952.25168, -17928.19864, {
        "survival": (0.847308, 0.008018), "emigration": (0.129791, 0.011053),
        "abundance[2]": (801.448, 15.881),
    }),
    "no emigration": Reference(
        "robust robust.inp --time-intervals 0,1,0,1,0,0,0,1,0,0,0,0,1,0 --emigration none",
        -17662.79617, -17640.75130, {"survival": (0.824056, 0.007675), "abundance[2]": (854.373, 18.864)},
    ),
    "robust huggins": Reference(f"{ROBUST} --likelihood huggins", 15350.94785, None, {
        "survival": (0.847105, 0.008299), "emigration": 0.129584, "staying_away": 0.123902,
        "abundance[2]": 802.341,
    }, "", {"parameters": 8}),
}
# fmt: on
