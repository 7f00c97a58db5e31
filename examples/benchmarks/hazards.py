"""Simulated networks, and what can go wrong with them, for the benchmarks and the tests."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import control as ct
import networkx as nx
import numpy as np
from numpy.typing import ArrayLike
from plants import PLANTS, Plant

import ctrl_dae as dae

SAMPLES, ONSET = 600, 200
BAD_LINKS = {"packet_loss": 0.2, "link_delays": 1, "seed": 0}


@dataclass
class Site:
    """A plant with an exact model, read by a sensor of one channel at each of the first nodes."""

    plant: Plant
    C: np.ndarray
    std: np.ndarray  # of each sensor's noise
    radios: nx.Graph

    def network(self, q: float = 1, r: float = 1, **settings: object) -> dae.ObserverNetwork:
        """Return the network that is told q times the true Q, and r times the true R."""
        rows = zip(self.C, self.std, strict=True)
        sensors = {i: dae.Sensor(row, r * std**2) for i, (row, std) in enumerate(rows)}
        told = replace(self.plant, process_std=q**0.5 * np.array(self.plant.process_std))
        graph = dae.SensorGraph.from_sensors(self.radios, sensors)
        return dae.ObserverNetwork(graph, told.exact(), dae.KalmanLaw(**settings), sensors=sensors)

    def simulate(self, seed: int, jump: ArrayLike = 0, samples: int = SAMPLES) -> "Log":
        """Return a run, in which the state moves by `jump` at the onset."""
        run = self.plant.run(samples, seed)
        shift = np.zeros(len(run.x)) + jump
        A = self.plant.exact().A
        for k in range(ONSET, samples if shift.any() else 0):
            run.x[:, k] += shift
            shift = A @ shift
        noise = np.random.default_rng([seed, 1]).normal(size=(len(self.C), samples))
        return Log(run.t, run.u, run.x, self.C @ run.x + self.std[:, None] * noise)


@dataclass
class Log:
    """Times, inputs, true states, and a row of readings for each sensor."""

    t: np.ndarray
    u: np.ndarray
    x: np.ndarray
    y: np.ndarray

    def replay(self, net: dae.ObserverNetwork, **keywords: object) -> dae.NetworkResponse:
        """Run `net` on the readings."""
        readings = dict(enumerate(self.y))
        return dae.network_response(
            net, self.t, self.u, measurements=readings, truth=self.x, **keywords
        )

    def forced(self, place: Site, u: np.ndarray) -> "Log":
        """Return the log of the plant if it also gets the inputs u, which are not logged."""
        model = place.plant.exact()
        states = ct.ss(model.A, model.B, np.eye(model.nstates), 0, model.dt)
        moved = ct.forced_response(states, self.t, u, squeeze=False).outputs
        return replace(self, x=self.x + moved, y=self.y + place.C @ moved)

    def spoilt(self, fault: str, std: float, stop: int | None = None) -> "Log":
        """Return the log with a fault in the first sensor, whose noise is `std`, from the onset."""
        y = self.y.copy()
        good = y[0, ONSET:stop] / std
        y[0, ONSET:stop] = std * FAULTS[fault](good, np.arange(len(good)))
        return replace(self, y=y)

    def hit(self, kind: str, std: float) -> tuple["Log", "Log"]:
        """Return the log with `WILD` readings of the first sensor, and that with those missing."""
        wild = np.zeros_like(self.y)
        wild[0, ONSET:] = std * WILD[kind](np.arange(len(self.t) - ONSET))
        spoilt, gaps = (np.where(wild != 0, value, self.y) for value in (wild, np.nan))
        return replace(self, y=spoilt), replace(self, y=gaps)


def _noise(k: np.ndarray) -> np.ndarray:
    return np.random.default_rng(2).normal(size=len(k))


#: The bad readings from the good ones, in deviations of the noise, k samples after the onset.
FAULTS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "silent": lambda y, k: y * np.nan,
    "burst, 4 of 7σ": lambda y, k: y + 7 * (k < 4),
    "burst, 20 of 50σ": lambda y, k: y + 50 * (k < 20),
    "stuck": lambda y, k: y[0] + 0 * k,
    "slow drift": lambda y, k: y + 0.02 * k,
    "fast drift": lambda y, k: y + 0.5 * k,
    "offset, 2σ": lambda y, k: y + 2,
    "offset, 6σ": lambda y, k: y + 6,
    "offset, 100σ": lambda y, k: y + 100,
    "noisy, 5σ": lambda y, k: y + 5 * _noise(k),
    "noisy, 30σ": lambda y, k: y + 30 * _noise(k),
}
#: Bad readings that should cost no more than missing ones. Where they are good, this is zero.
WILD: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "spikes, 10%": lambda k: (_noise(k) > 1.28) * (1000 + 100 * _noise(k)[::-1]),
    "bursts of 5": lambda k: (k % 50 < 5) * (1000 + 100 * _noise(k)),
    "a code, 50%": lambda k: (_noise(k) > 0) * -9999.0,
    "a code, held for 100": lambda k: (k < 100) * -9999.0,
}
#: The declared Q and R, over the true ones.
WRONG_NOISES = {
    "R / 25": (1, 1 / 25),
    "R × 25": (1, 25),
    "Q / 100": (1e-2, 1),
    "Q / 10,000": (1e-4, 1),
    "both / 25": (1 / 25, 1 / 25),
}


def rod(cells: int, dt: float = 0.1, start: ArrayLike = 0.0, noise: float = 0.03) -> Plant:
    """A heat rod that is cooled at both ends."""
    A = np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)
    x0 = np.zeros(cells) + start
    return Plant(A, np.zeros((cells, 0)), [], dt, x0, [], [0.1] * cells, [noise] * cells)


def masses(count: int, start: ArrayLike = 0.0, noise: float = 0.01) -> Plant:
    """A chain of masses on lightly damped springs: their positions, and then their speeds."""
    K = rod(count).A
    A = np.block([[0 * K, np.eye(count)], [4 * K, 0.1 * K]])
    x0 = np.zeros(2 * count) + start
    forced = np.repeat([0, noise], count)
    return Plant(A, np.zeros((2 * count, 0)), [], 0.05, x0, [], [0.02] * len(A), forced)


def building(rows: int, columns: int) -> Plant:
    """A floor of rooms: the temperatures of their air, and then those of their walls."""
    L = nx.laplacian_matrix(nx.grid_2d_graph(rows, columns)).toarray()
    count, air, walls = len(L), 5e5, 8e6  # heat capacities, in J/K
    outside, contact = np.diag(20.0 * (4 - np.diag(L)) + 5), 300 * np.eye(count)  # in W/K
    A = np.block([[-40 * L - outside - contact, contact], [contact, -contact]])
    A /= np.repeat([air, walls], count)[:, None]
    noise = np.repeat([0.07, 0.005], count)
    return Plant(A, np.zeros((len(A), 0)), [], 300.0, np.zeros(len(A)), [], [0.1] * len(A), noise)


def site(plant: Plant, states: list[int], radios: nx.Graph | None = None) -> Site:
    """Let a sensor read each of `states`, by default on a ring of at least three nodes."""
    radios = nx.cycle_graph(max(len(states), 3)) if radios is None else radios
    return Site(plant, np.eye(len(plant.A))[states], np.array(plant.sensor_std)[states], radios)


def _bearings() -> Site:
    """A target in the plane, whose position eight sensors read along eight directions."""
    forced = [0, 0, 0.03, 0.03]
    plant = Plant(np.eye(4, k=2), np.zeros((4, 0)), [], 0.01, [3, 1, 1, 0], [], [0] * 4, forced)
    angles = np.arange(8) * np.pi / 4
    C = np.column_stack([np.cos(angles), np.sin(angles), np.zeros((8, 2))])
    return Site(plant, C, np.full(8, 0.04), nx.cycle_graph(8))


#: Sites where other sensors contradict the first at every sample.
REDUNDANT = {
    "three of a target": site(PLANTS["target"], [0, 0, 0]),
    "nine of an aircraft": site(PLANTS["fighter"], [2, 0, 3] * 3),
    "eight directions": _bearings(),
    "three of a fast plant": site(rod(1, dt=1.0, noise=0.5), [0, 0, 0], nx.path_graph(4)),
}
#: Sites where only the model, or a single other sensor, can.
SPARSE = {
    "one of a target": site(PLANTS["target"], [0]),
    "one of a spring": site(masses(1, [1, 0]), [0]),
    "two of a target": site(PLANTS["target"], [0, 0], nx.path_graph(4)),
    "position and speed": site(PLANTS["target"], [0, 1]),
    "four tanks": site(PLANTS["four tanks"], [0, 1, 2, 3]),
    "each cell of a rod": site(rod(6), [2, 0, 1, 3, 4, 5]),
    "one end of a rod": site(rod(6), [0]),
}


def rms(error: np.ndarray) -> np.ndarray:
    """Return the root mean square over time."""
    return np.sqrt(np.mean(error**2, axis=-1))


def over(error: np.ndarray, other: np.ndarray, start: int = ONSET) -> tuple[float, float]:
    """Return the ratios of RMS and of peak errors from `start` on, at the worst node and state."""
    ours, theirs = abs(error[..., start:]), abs(other[..., start:])
    return (rms(ours) / rms(theirs)).max(), (ours.max(axis=-1) / theirs.max(axis=-1)).max()


def covered(response: dae.NetworkResponse, start: int = ONSET) -> float:
    """Return the share of errors within the 95% intervals, at the worst node."""
    inside = abs(response.tracking_error) < 1.96 * response.std
    return inside[..., start:].mean(axis=(1, 2)).min()


def weakly_coupled(seed: int, states: int = 4) -> Plant:
    """A random stable plant whose couplings range from 1 down to 1e-8."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states)) * 10.0 ** rng.uniform(-8, 0, (states, states))
    A -= np.diag(abs(A).sum(axis=1) + rng.uniform(0.01, 1, states))
    noise = [0.03] * states
    return Plant(A, np.zeros((states, 0)), [], 0.1, rng.normal(size=states), [], noise, noise)


#: Forces that no node is told of, k samples after the onset, some with a period.
FORCES: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "step": lambda k, period: k > 0,
    "ramp": lambda k, period: k / 100,
    "sine": lambda k, period: np.sin(2 * np.pi * k / period),
    "square wave": lambda k, period: np.sign(np.sin(2 * np.pi * k / period)),
    "random walk": lambda k, period: np.cumsum(_noise(k) * (k > 0)) / 10,
}


def pushed(force: str, seed: int) -> tuple[Site, Log]:
    """A random plant with up to five sensors, under a force of 1 to 1,000 that its model lacks."""
    rng = np.random.default_rng(seed)
    n, count = rng.integers(1, 5), rng.integers(1, 6)
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + rng.choice([0, 0.1, 1])) * np.eye(n)
    dt, noise = rng.choice([0.02, 0.1, 0.5]), 10 ** rng.uniform(-2.5, -1)
    plant = Plant(A, rng.normal(size=(n, 1)), [], dt, np.zeros(n), [0], [0.1] * n, [noise] * n)
    C = rng.normal(size=(count, n)) if seed % 2 else np.eye(n)[rng.integers(n, size=count)]
    place = Site(plant, C, np.full(count, 0.1), nx.path_graph(count + 1))
    return place, _pushed(place, force, seed, 3, rng)


LARGE = [building(4, 5), building(2, 5), rod(20), rod(30), masses(10), masses(15)]


def loaded(force: str, seed: int) -> tuple[Site, Log]:
    """A plant of 20 to 40 states with up to six sensors, and a force on one of its states."""
    rng = np.random.default_rng(seed)
    plant = LARGE[seed % len(LARGE)]
    half = len(plant.A) // 2
    read = rng.choice(half, rng.integers(1, 7), replace=False).tolist()
    state = rng.choice([read[0], read[0] + half, rng.integers(2 * half)])
    B = np.eye(2 * half)[:, [state]] * plant.sensor_std[0] / plant.dt
    place = site(replace(plant, B=B, input_amplitude=[0]), read, nx.path_graph(len(read) + 1))
    return place, _pushed(place, force, seed, 2, rng)


def _pushed(place: Site, force: str, seed: int, decades: int, rng: np.random.Generator) -> Log:
    shape = FORCES[force](np.maximum(np.arange(SAMPLES) - ONSET, 0), rng.choice([20, 60, 200]))
    return place.simulate(seed).forced(place, 10 ** rng.uniform(0, decades) * shape)


def _placed(plant: Plant, x0: ArrayLike) -> Plant:
    return replace(plant, x0=np.zeros(len(plant.A)) + x0)


#: Plants whose start the nodes are not told.
STARTS = {
    **{
        f"rod of {cells}, {label}": site(rod(cells, start=start), [0])
        for cells in (6, 30)
        for label, start in {
            "at rest": 0,
            "at 20": 20,
            "at a million": 1e6,
            "far end at 20": 20 * np.eye(cells)[-1],
        }.items()
    },
    "five masses, at rest": site(masses(5), [0]),
    "five masses, displaced": site(masses(5, np.repeat([1, 0], 5)), [0]),
    "five masses, the last struck": site(masses(5, np.eye(10)[-1]), [0]),
    "five masses, no noise": site(masses(5, np.repeat([1, 0], 5), noise=0), [0]),
    "fighter": site(PLANTS["fighter"], [0, 2]),
    "four tanks": site(PLANTS["four tanks"], [0, 1]),
    "motor": site(PLANTS["motor"], [0]),
    "quadrotor": site(PLANTS["quadrotor"], [0, 1, 2, 8]),
    "oscillator": site(PLANTS["oscillator"], [0]),
    "oscillator, through zero": site(_placed(PLANTS["oscillator"], [0, 1]), [0]),
    "target": site(PLANTS["target"], [0]),
    "target, in map coordinates": site(_placed(PLANTS["target"], [5e6, 10]), [0]),
    "target, very fast": site(_placed(PLANTS["target"], [0, 1e6]), [0]),
    **{f"weak couplings {seed}": site(weakly_coupled(seed), [0]) for seed in range(3)},
}
