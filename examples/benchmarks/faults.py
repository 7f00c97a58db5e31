"""Measure KalmanLaw at its worst moments: the start, bad sensors, wrong noises, jumps and forces.

    python examples/benchmarks/faults.py [start] [sensor] [noises] [jump] [force] [--seeds 3]

All data are simulated, with exact models. "Plain" is the same network with ``gate=None``. Every
figure is the worst over nodes, states and seeds, and over all samples from the fault's onset, or
for the start and wrong noises from the first.
"""

import warnings

import numpy as np
from hazards import (
    FAULTS,
    FORCES,
    ONSET,
    REDUNDANT,
    SPARSE,
    STARTS,
    WRONG_NOISES,
    covered,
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


def sensor(seeds: int) -> None:
    row("sensors", "fault", "RMS / plain", "peak / plain", "RMS / silent", "covered")
    for name, place in (REDUNDANT | SPARSE).items():
        gated, plain = place.network(), place.network(gate=None)
        logs = [place.simulate(seed) for seed in range(seeds)]
        silences = [log.spoilt("silent", 1).replay(gated).tracking_error for log in logs]
        for fault in list(FAULTS)[1:]:
            scores = []
            for log, silent in zip(logs, silences, strict=True):
                spoilt = log.spoilt(fault, place.std[0])
                ours = spoilt.replay(gated)
                rms, peak = over(ours.tracking_error, spoilt.replay(plain).tracking_error)
                scores.append([rms, peak, over(ours.tracking_error, silent)[0], 1 - covered(ours)])
            *ratios, missed = np.max(scores, axis=0)
            row(name, fault, *(f"{ratio:.2f}" for ratio in ratios), f"{1 - missed:.0%}")


def noises(seeds: int) -> None:
    row("declared noises", "RMS / plain", "peak / plain", "from sample 30: RMS", "peak")
    for label, (q, r) in ({"right": (1, 1)} | WRONG_NOISES).items():
        scores = []
        for place in (REDUNDANT | SPARSE).values():
            nets = place.network(q, r), place.network(q, r, gate=None)
            for log in map(place.simulate, range(seeds)):
                errors = [log.replay(net).tracking_error for net in nets]
                scores.append([*over(*errors, start=0), *over(*errors, start=30)])
        row(label, *(f"{ratio:.2f}" for ratio in np.max(scores, axis=0)))


def jump(seeds: int) -> None:
    """The state that the first sensor reads jumps by 10 and by 1,000 deviations of its noise."""
    row("sensors", "samples until all errors are within 5 std", "other states' peak / plain")
    for name, place in (REDUNDANT | SPARSE).items():
        scores, read = [], place.C[0] != 0
        for seed in range(seeds):
            for size in (10, 1000):
                log = place.simulate(seed, size * place.std[0] * read, samples=300)
                ours, plain = (log.replay(place.network(gate=gate)) for gate in (5, None))
                off = (abs(ours.tracking_error) > 5 * ours.std).any(axis=(0, 1))[ONSET:]
                others = (each.tracking_error[:, ~read] for each in (ours, plain))
                upset = 0 if read.all() else over(*others)[1]
                scores.append([np.flatnonzero(off).max(initial=-1) + 1, upset])
        samples, upset = np.max(scores, axis=0)
        row(name, int(samples), f"{upset:.2f}")


def force(seeds: int) -> None:
    """The RMS is over all states together, on 30 random plants for each seed."""
    row("a force that the model lacks", "median RMS / plain", "runs over 2", "worst")
    for name in FORCES:
        ratios = []
        for seed in range(30 * seeds):
            place, log = pushed(name, seed)
            errors = (log.replay(place.network(gate=gate)).tracking_error for gate in (5, None))
            ours, plain = (np.linalg.norm(error[..., ONSET:], axis=(1, 2)) for error in errors)
            ratios.append((ours / plain).max())
        over_two = f"{np.count_nonzero(np.greater(ratios, 2))} of {len(ratios)}"
        row(name, f"{np.median(ratios):.2f}", over_two, f"{max(ratios):.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # of rejected readings and silent sensors
    run_parts(__doc__, [start, sensor, noises, jump, force], "seeds", 3)
