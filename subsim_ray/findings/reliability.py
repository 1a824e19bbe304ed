"""What an engineer hands on with a failure probability, and the reasons to doubt it, in words."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from subsim_ray.findings.record import Findings
from subsim_ray.method.reliability.regions import Regions
from subsim_ray.model.distributions.joint import Linked
from subsim_ray.model.spelling import listed

_SHOWN_INPUTS, _SHOWN_REGIONS = 6, 4
_SUPPORTED = 2.6
"""The normal score that 1 in 200 passes. A few hundred effective samples tell nothing beyond."""

AS_A_SYSTEM = (
    'If the performance is the worst of several margins, return them all, with system="series".'
)
DOUBTS = {
    "unreached": "No run has failed, so there is no estimate. The performance may be bounded, or "
    "flat, or failure rarer than 1e-15.",
    "unchecked": "No fresh runs have checked this emulator, so the error of the probability is "
    "unknown.",
    "leaks": "A run failed at the very edge of what the check covered, so failure may reach "
    "further, and the probability be higher than its interval.",
    "moved": "Once it had learned from the check, the emulator left the interval.",
    "imprecise": "The check did not confirm the emulator to within 25%. The performance may jump, "
    "be noisy or have few digits.",
    "stray": "A run failed far from the regions of failure that were found, so another may be "
    f"missed, and the probability too low. {AS_A_SYSTEM}",
    "unexplored": "No batch has looked for other regions of failure.",
    "pass or fail": "A performance takes only two values, so it does not say how near failure is, "
    "and a region of failure may be missed. Return the quantity that is held against the limit.",
    "few effective": "Few runs carry the weight of the failures, so the interval may be too "
    "narrow. That happens among more than about 20 inputs, and in a run that stops early.",
}


def handed_on(
    result: Findings, index: float, regions: Regions, shares: Mapping[str, float]
) -> dict[str, str]:
    """The summary's lines on the reliability index, the margins, the inputs and the regions."""
    points, importance = list(zip(regions.shares, regions.values, strict=True)), regions.importance
    facts = {"reliability index": f"{index:.3f}"}
    if shares:
        facts["shares"] = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
    if not points:
        return facts
    labels, order = result.layout.labels, np.argsort(-importance, kind="stable")[:_SHOWN_INPUTS]
    leading = [f"{labels[i]} {importance[i]:.0%}" for i in order if importance[i] >= 0.005]
    facts["driven by"] = ", ".join(leading)
    more = ["..."] * (len(labels) > _SHOWN_INPUTS)
    for number, (share, values) in enumerate(points[:_SHOWN_REGIONS], 1):
        own = [
            f"{labels[i]}={values[i]:.4g} {result.labels.unit(labels[i])}" for i in sorted(order)
        ]
        text = ", ".join([*map(str.rstrip, own), *more])
        if len(points) == 1:
            return facts | {"design point": text}
        facts[f"design point {number}"] = f"{text} ({share:.0%} of the failures)"
    return facts


def fitted_priors(result: Findings) -> list[str]:
    """The parameters whose prior is a mixture that was fitted to samples."""
    if (prior := result.prior) is not None:
        return [name for name in prior if isinstance(prior[name], Linked)]
    return [
        name for name, own in result.run.manifest.problem.prior.items() if "with" in (own or ())
    ]


def beyond_the_samples(result: Findings) -> Iterator[str]:
    """The warning that failure lies where a fitted prior has nothing to stand on."""
    if not (names := fitted_priors(result)) or not len(result.weights):
        return
    u = np.hstack([result.u[:, p.columns] for p in result.layout if p.name in names])
    # Each column that plays no part adds 1 to the mean square, and one must play a part.
    depth = math.sqrt(max(float(result.weights @ (u**2).sum(axis=1)) - u.shape[1] + 1, 0.0))
    if depth > _SUPPORTED:
        yield (
            f"The prior of {listed(names)} is fitted to samples, and failure lies {depth:.1f} "
            "standard deviations out in it, beyond what they support. The probability may be wrong "
            "by orders of magnitude. Give the calibration's problem as given=problem instead, "
            "which weighs the tail by the data."
        )
