"""The gate, which decides how much each reading counts. It may wait, but it never invents.

Models are wrong more often than sensors. So only other sensors can overrule a sensor for long.
Where the model alone disagrees with a reading, the filter waits for a few samples, and is then a
plain Kalman filter. `assimilate` takes one sample of readings through these guards, in this order:

codes        leaves out an error code that a sensor holds or repeats
parity       lowers the weight of a channel that the other channels contradict
start        takes each channel's first readings, and widens a default prior to fit them
jump         tests whether the states that the far readings show have jumped
validation   leaves out a reading that is far from its prediction, and widens that channel's gate
change       tests whether a coefficient has changed, and lets it be learnt anew

A reading is *far* if it is more than `gate` standard deviations from its prediction. Each guard has
its own fields, which start as zeros. A guard acts on the later ones through the sample's `weight`.
"""
