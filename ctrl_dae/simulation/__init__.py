"""Simulate a network, or replay measurements through it.

The arguments become a `Request`, which is checked into an `Experiment`. An integrator fills a
`Recording` of that, and a `NetworkResponse` shows it.

api            `network_response` and `loop_response`
request        its arguments as one object, and their checking, with the help of:
  signals        time grids and sampled signals
  plant          the simulated source and its readings
  noises         draws the noises, unknown inputs and sensors' errors
  gathering      draws the noise of a sampled nonlinear source
  truth          the source's signals, as far as they are known
  readings       replayed measurements
  feedback       the controllers of a closed loop
  faults         packet loss, outages and delays
experiment     all that determines a run, and where its results are written
recording      chooses the integrator, and runs it
integrators/   advance the network through time
failure        when a run has diverged or is too stiff, and the messages for that
response       the result, with the help of:
  archive        the recorded fields, and a second run for the others
  comparison     errors beside those of plain relaying
  excitation     how informative the data were
  table          all signals as a DataFrame
mpi            `mpi_response`
partition      divides an experiment among the MPI ranks
"""

from .api import loop_response, network_response
from .mpi import mpi_response
from .request import Request, make_experiment
from .response import NetworkResponse, experiment_of

__all__ = [
    "NetworkResponse",
    "Request",
    "experiment_of",
    "loop_response",
    "make_experiment",
    "mpi_response",
    "network_response",
]
