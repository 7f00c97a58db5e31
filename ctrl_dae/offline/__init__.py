"""Work on a whole log at once, with one central filter over all its readings.

fit         `fit_noise`, and its result
smoothing   `smooth`, and its result
rounds      fits the noises and judges the readings, in turn
noises      the noises of a network by name, and the network or its filter with them scaled
likelihood  the likelihood of a filter's innovations, with its gradient and its curvature
score       those two, for all noises from one pass
search      the maximum, and the intervals about it
central     runs the filter over a log
passes      the kernels for that, which call those of `KalmanLaw`
log         the checked log, and the verdicts on its readings
"""

from .fit import NoiseFit, fit_noise
from .smoothing import SmoothedRun, smooth

__all__ = ["NoiseFit", "SmoothedRun", "fit_noise", "smooth"]
