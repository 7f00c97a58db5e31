"""Trace the update and the outputs of a python-control system, and check the traces.

Both are functions of one vector, the point, which starts with what a filter estimates:

    [states; unknown inputs; coefficients; the other inputs; t]

A coefficient c stands for the param `nominal + c radius`. A param that is an array has one for
each entry.
"""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import control as ct
import numpy as np

from ..._checks import Array
from .interpreter import Untraced
from .isolation import Isolation
from .library import dispatch, numbers
from .record import Trace
from .recorder import Recorder, Untraceable

#: Of so many random points, the check takes the first few, and a few more for each branch.
CANDIDATES = 2000
FIRST_POINTS = 32
PER_BRANCH = 2
#: The relative change in the point, or in a result, that the check puts down to rounding.
CHECK_TOLERANCE = 1e-9
MEMORY = "it keeps something from one call to the next"


def trace_system(
    system: ct.NonlinearIOSystem,
    radii: Mapping[str, Any] | None = None,
    unknown_inputs: Sequence[int] = (),
    typical: Array | None = None,
    limits: Sequence[tuple[int, tuple[float | None, ...]]] = (),
) -> tuple[Trace | Untraced, Trace | Untraced]:
    """Return the update and the outputs of `system`, each as a trace or else `Untraced`.

    `radii` has the params to learn, and `unknown_inputs` the indices of inputs. The check also
    looks around the `typical` state. `limits` has the position and the limits of some states. The
    functions get those states clipped, so that integration never leaves their domain.
    """
    plant = _Plant(system, radii or {}, unknown_inputs, limits)
    reader = plant if system.outfcn else _Plant(system, radii or {}, unknown_inputs, ())
    return plant.trace("dynamics", typical), reader.trace("output", typical)


class _Plant:
    """A system as functions of the point."""

    def __init__(
        self, system: Any, radii: Mapping[str, Any], unknown: Sequence[int], limits: Sequence[Any]
    ) -> None:
        self.limits = limits
        self.system = _detached(system)
        self.params = {}
        start = system.nstates + len(unknown)
        for name, radius in radii.items():
            if name not in system.params:
                raise ValueError(f"{name!r} is not among the plant's params; give it a value there")
            nominal = np.array(system.params[name], float)
            places = start + np.arange(nominal.size).reshape(nominal.shape)
            self.params[name] = nominal[()], np.broadcast_to(radius, nominal.shape)[()], places[()]
            start += nominal.size
        self.coefficients = slice(system.nstates + len(unknown), start)
        known = [k for k in range(system.ninputs) if k not in unknown]
        self.inputs = np.empty(system.ninputs, int)
        self.inputs[list(unknown)] = system.nstates + np.arange(len(unknown))
        self.inputs[known] = start + np.arange(len(known))
        self.arguments = start + len(known) + 1

    def split(self, point: Any) -> tuple[Any, Any, Any, dict[str, Any]]:
        """Return t, x, u and the learnt params."""
        params = {k: mid + radius * point[at] for k, (mid, radius, at) in self.params.items()}
        x = point[: self.system.nstates].copy()
        for k, (low, high) in self.limits:
            x[k] = x[k] if low is None else np.maximum(x[k], low)
            x[k] = x[k] if high is None else np.minimum(x[k], high)
        return point[-1], x, point[self.inputs], params

    def evaluate(self, which: str, point: Array) -> Array:
        """Call the original, through python-control."""
        t, x, u, params = self.split(point)
        values = getattr(_detached(self.system), which)(t, x, u, params or None)
        return np.asarray(values, float).reshape(-1)

    def trace(self, which: str, typical: Array | None) -> Trace | Untraced:
        """Trace the system's method `which`."""
        recorder = Recorder(self.arguments, dispatch)
        original = partial(self.evaluate, which)
        try:
            with np.errstate(all="ignore"):
                point = numbers(np.array(recorder.arguments, object))
                results = _record(recorder, self.system, which, *self.split(point))
                trace = recorder.trace(results)
                _check(trace, original, self.points(recorder, trace, typical))
        except Untraceable as refusal:
            return Untraced(original, self.arguments, _located(self.system, which, str(refusal)))
        return trace

    def points(self, recorder: Recorder, trace: Trace, typical: Array | None) -> Array:
        """Return points of many sizes, as columns, with some on each side of each branch."""
        rng = np.random.default_rng(0)
        shape = self.arguments, CANDIDATES
        points = rng.normal(size=shape) * 10 ** rng.uniform(-2, 3, CANDIDATES)
        points[:, 1::4] = abs(points[:, 1::4])
        points[:, CANDIDATES // 2 :: 5] *= 10 ** rng.uniform(0, 6, shape)[:, CANDIDATES // 2 :: 5]
        marks = np.unique([number.constant or 0.0 for number in recorder.numbers])
        marks = marks[np.isfinite(marks)]  # the branches' thresholds are among them
        marks = np.r_[marks, (marks[1:] + marks[:-1]) / 2]
        near = rng.choice(marks, shape) * (1 + rng.choice([0, 1e-3, -1e-3, 0.3, -0.3], shape))
        points[:, 2::4] = np.where(rng.random(shape) < 0.5, near, points)[:, 2::4]
        if typical is not None:
            points[: len(typical), 3::4] += np.reshape(typical, (-1, 1))
        points[self.coefficients] = rng.uniform(-1, 1, shape)[self.coefficients]
        points[:, 0] = 0
        tests = [
            k for k, step in enumerate(trace.code, trace.first) if step[0] in ("less", "equal")
        ]
        sides = trace.registers(points)[tests] != 0
        paths = [recorder.trace([path])(points)[0] != 0 for path in recorder.paths]
        undefined = ~np.isfinite(trace(points))  # the original must have no value there either
        usable = ~undefined.any(axis=0)
        chosen = {*range(FIRST_POINTS), *np.flatnonzero(usable)[:FIRST_POINTS]}
        for reached in (*sides, *~sides, *paths, *undefined):
            chosen.update(
                np.flatnonzero(reached)[:1], np.flatnonzero(reached & usable)[:PER_BRANCH]
            )
        return points[:, sorted(chosen)]


def _detached(system: Any) -> Any:
    """Copy a system and its parts, in which python-control keeps the params of the last call."""
    twin = copy.copy(system)
    twin.params = dict(system.params)
    if isinstance(system, ct.InterconnectedSystem):
        twin.syslist = [_detached(part) for part in system.syslist]
    return twin


def _record(recorder: Recorder, system: Any, which: str, t: Any, x: Any, u: Any, given: Any) -> Any:
    """Return the recorded results of a system's method `which`; `given` overrides its params."""
    params = system.params | given
    update = which == "dynamics"
    function = system.updfcn if update else system.outfcn
    size = system.nstates if update else system.noutputs
    if isinstance(system, ct.StateSpace):
        results = system.A @ x + system.B @ u if update else system.C @ x + system.D @ u
    elif isinstance(system, ct.InterconnectedSystem):
        results = _connect(recorder, system, update, t, x, u, params)
    elif function is None or size == 0:
        results = x[:size]
    else:
        try:
            results = _call(recorder, function, size, t, x, u, params)
        except Untraceable as refusal:
            raise Untraceable(_located(system, which, str(refusal))) from None
    return [recorder.lift(value) for value in results]


def _call(recorder: Recorder, function: Any, size: int, t: Any, x: Any, u: Any, params: Any) -> Any:
    """Return the recorded results of a user's function, which must have no memory."""
    isolate = Isolation(recorder)
    try:
        twin = isolate(function)
        params = isolate(params)
    except Exception as error:
        raise Untraceable(f"it uses an object that cannot be copied ({error})") from None
    u = numbers(np.array([recorder.lift(each) for each in u], object))

    def run() -> Any:
        return np.asarray(twin(t, x.copy(), u.copy(), params), object).reshape(-1)

    before = isolate.arrays()
    results = recorder.explore(run, size)
    after = isolate.arrays()
    if after != before:  # work space ends up the same every time, and a counter does not
        recorder.explore(run, size)
    if isolate.changed() or isolate.arrays() != after:
        raise Untraceable(MEMORY)
    return results


def _connect(
    recorder: Recorder, system: Any, update: bool, t: Any, x: Any, u: Any, params: Any
) -> Any:
    """Pass signals between the parts until they settle, as python-control does."""
    parts = system.syslist
    states = np.split(x, np.cumsum([part.nstates for part in parts])[:-1])

    def gather(which: str, inputs: Any) -> Any:
        shares = np.split(inputs, np.cumsum([part.ninputs for part in parts])[:-1])
        results = []
        for part, state, share in zip(parts, states, shares, strict=True):
            results += _record(recorder, part, which, t, state, share, params)
        return numbers(np.array(results, object))

    inputs = system.input_map @ u
    for _ in range(len(parts) + 1):
        outputs = gather("output", inputs)
        before, inputs = inputs, system.connect_map @ outputs + system.input_map @ u
        if all(recorder.lift(a) is recorder.lift(b) for a, b in zip(before, inputs, strict=True)):
            signals = numbers(np.concatenate([outputs, inputs]))
            return gather("dynamics", inputs) if update else system.output_map @ signals
    raise Untraceable(f"the parts of {system.name} form an algebraic loop")


def _located(system: Any, which: str, reason: str) -> str:
    """Put the first line of a system's function before a `reason` that names no line."""
    if ", line " in reason:
        return reason
    if isinstance(system, ct.InterconnectedSystem):
        return f"a part of {system.name}: {reason}"
    function = system.updfcn if which == "dynamics" else system.outfcn
    function = getattr(function, "func", function)
    code = getattr(function if inspect.isroutine(function) else function.__call__, "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}: {reason}" if code else reason


def _check(trace: Trace, original: Callable[[Array], Array], points: Array) -> None:
    """Refuse a trace that differs from the original, wherever that has a value."""
    ours = trace(points)
    nudges = np.random.default_rng(0).uniform(-CHECK_TOLERANCE, CHECK_TOLERANCE, (4, *points.shape))
    moved = np.nan_to_num([abs(trace(points * (1 + nudge)) - ours) for nudge in nudges])
    slack = moved.max(axis=0) + CHECK_TOLERANCE * np.nan_to_num(abs(ours))
    slack += 1e-4 * np.median(slack, axis=1, keepdims=True)  # for a result that cancels to zero
    compared = False
    for point, value, allowed in zip(points.T, ours.T, slack.T, strict=True):
        try:
            theirs = original(point)
        except Exception:  # the point is outside the function's domain
            continue
        valid = np.isfinite(theirs)
        compared = compared or bool(valid.all())
        if theirs.shape != value.shape or not (abs(theirs - value) <= allowed)[valid].all():
            raise Untraceable("its trace gives other results than it does")
    if not compared:
        raise Untraceable("it has no finite value at any point where its trace could be checked")
