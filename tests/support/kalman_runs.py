"""Set up and score runs of the Kalman law."""

import numpy as np
from plants import far_apart, sensed

import ctrl_dae as dae


def spread_out(plant, radios, *reads):
    """Return a graph, and sensors far apart on it that read the listed states."""
    eye, at = np.eye(len(plant.A)), far_apart(radios, len(reads))
    sensors = {
        node: dae.Sensor(eye[rows], np.diag(plant.R)[rows])
        for node, rows in zip(at, reads, strict=True)
    }
    return sensed(radios, at), sensors


def started(model, std):
    """Return an exact `model` with a stated prior."""
    known = {"uncertainty": {}, "process_noise": model.process_noise, "initial_std": std}
    return dae.SourceModel(model.A, model.B, dt=model.dt, **known)


def replayed(net, run, **keywords):
    readings = {node: sensor.C @ run.y for node, sensor in net.sensors.items()}
    return dae.network_response(net, run.t, run.u, measurements=readings, truth=run.x, **keywords)


def late_rms(error):
    return np.sqrt(np.mean(error[..., error.shape[-1] // 2 :] ** 2, axis=-1))


def coverage(response):
    half = len(response.time) // 2
    return np.mean((abs(response.tracking_error) < 1.96 * response.std)[..., half:])
