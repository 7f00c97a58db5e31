"""Measure KalmanLaw at its worst moments: the start, bad sensors, wrong noises, jumps and forces.

    python examples/benchmarks/faults.py [start] [sensor] [wild] [noises] [jump] [force]

All data are simulated, with exact models. "Plain" is the same network with ``gate=None``. Every
figure is the worst over nodes, states and seeds, and over all samples from the fault's onset, or
for the start and wrong noises from the first. Odd seeds run with 20% of all messages and readings
lost, and every link a sample late.
"""

import warnings
from itertools import product

import numpy as np
from hazards import (
    BAD_LINKS,
    FAULTS,
    FORCES,
    ONSET,
    REDUNDANT,
    SPARSE,
    STARTS,
    WILD,
    WRONG_NOISES,
    Log,
    Site,
    covered,
    loaded,
    over,
    pushed,
)
from report import row, run_parts


def start(seeds: int) -> None:
    row("start", "largest estimate / largest state", "state by state", "covered", "second half")
    for name, place in STARTS.items():
        scores = []
        for seed in range(seeds):
            log = place.simulate(seed, samples=300)
            response = log.replay(place.network())
            ours, true = abs(response.estimates).max(axis=(0, 2)), abs(log.x).max(axis=1)
            missed = (1 - covered(response, first) for first in (0, 150))
            scores.append([ours.max() / true.max(), (ours / true).max(), *missed])
        size, each, whole, late = np.max(scores, axis=0)
        row(name, f"{size:.2f}", f"{each:.2f}", f"{1 - whole:.0%}", f"{1 - late:.0%}")


def links(seed: int) -> dict:
    return BAD_LINKS | {"seed": seed} if seed % 2 else {}


def errors(place: Site, log: Log, seed: int, q: float = 1, r: float = 1) -> list[np.ndarray]:
    """Return the errors with the default gate, and those of a plain filter."""
    nets = place.network(q, r), place.network(q, r, gate=None)
    return [log.replay(net, **links(seed)).tracking_error for net in nets]


def sensor(seeds: int) -> None:
    row("sensors", "fault", "RMS / plain", "peak / plain", "RMS / silent", "covered")
    for name, place in (REDUNDANT | SPARSE).items():
        gated, plain = place.network(), place.network(gate=None)
        logs = [place.simulate(seed) for seed in range(seeds)]
        for fault in list(FAULTS)[1:]:
            scores = []
            for seed, log in enumerate(logs):
                silent = log.spoilt("silent", 1).replay(gated, **links(seed)).tracking_error
                spoilt = log.spoilt(fault, place.std[0])
                ours, theirs = (spoilt.replay(net, **links(seed)) for net in (gated, plain))
                rms, peak = over(ours.tracking_error, theirs.tracking_error)
                scores.append([rms, peak, over(ours.tracking_error, silent)[0], 1 - covered(ours)])
            *ratios, missed = np.max(scores, axis=0)
            row(name, fault, *(f"{ratio:.2f}" for ratio in ratios), f"{1 - missed:.0%}")


def wild(seeds: int) -> None:
    row("wild readings", "RMS / that with those missing", "peak")
    for name in WILD:
        scores = []
        for place, seed in product((REDUNDANT | SPARSE).values(), range(seeds)):
            logs = place.simulate(seed).hit(name, place.std[0])
            runs = (log.replay(place.network(), **links(seed)) for log in logs)
            scores.append(over(*(run.tracking_error for run in runs)))
        row(name, *(f"{ratio:.2f}" for ratio in np.max(scores, axis=0)))


def noises(seeds: int) -> None:
    row("declared noises", "RMS / plain", "peak / plain", "from sample 30: RMS", "peak")
    for label, (q, r) in ({"right": (1, 1)} | WRONG_NOISES).items():
        scores = []
        for place, seed in product((REDUNDANT | SPARSE).values(), range(seeds)):
            both = errors(place, place.simulate(seed), seed, q, r)
            scores.append([*over(*both, start=0), *over(*both, start=30)])
        row(label, *(f"{ratio:.2f}" for ratio in np.max(scores, axis=0)))


def jump(seeds: int) -> None:
    """The state that the first sensor reads jumps by 10 and by 1,000 deviations of its noise."""
    row(
        "sensors",
        "samples until all errors are within 5 std",
        "lossy",
        "other states' peak / plain",
    )
    for name, place in (REDUNDANT | SPARSE).items():
        samples, upset, read = [0, 0], 0.0, place.C[0] != 0
        for seed, size in product(range(seeds), (10, 1000)):
            log = place.simulate(seed, size * place.std[0] * read, samples=300)
            ours, plain = (
                log.replay(place.network(gate=gate), **links(seed)) for gate in (5, None)
            )
            off = (abs(ours.tracking_error) > 5 * ours.std).any(axis=(0, 1))[ONSET:]
            samples[seed % 2] = max(samples[seed % 2], np.flatnonzero(off).max(initial=-1) + 1)
            others = (each.tracking_error[:, ~read] for each in (ours, plain))
            upset = 0 if read.all() else max(upset, over(*others)[1])
        row(name, *samples, f"{upset:.2f}")


def force(seeds: int) -> None:
    """The RMS is over all states together. A peak is over plain's, or over the largest state."""
    row("a force that the model lacks", "plants", "median RMS / plain", "worst", "worst peak")
    for (kind, count), name in product([(pushed, 30), (loaded, 3)], FORCES):
        scores = []
        for seed in range(count * seeds):
            place, log = kind(name, seed)
            ours, plain = (error[..., ONSET:] for error in errors(place, log, seed // 6))
            rms = np.linalg.norm(ours, axis=(1, 2)) / np.linalg.norm(plain, axis=(1, 2))
            scores.append([rms.max(), abs(ours).max() / max(abs(plain).max(), abs(log.x).max())])
        figures = np.median(scores, axis=0)[0], *np.max(scores, axis=0)
        size = "1 to 4 states" if kind is pushed else "20 to 40 states"
        row(name, f"{len(scores)} of {size}", *(f"{figure:.2f}" for figure in figures))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # of rejected readings and silent sensors
    run_parts(__doc__, [start, sensor, wild, noises, jump, force], "seeds", 4)
