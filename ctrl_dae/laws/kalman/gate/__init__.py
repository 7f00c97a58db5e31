"""The gate, which decides how much each reading counts.

It may make the filter wait. It never explains readings by a large change of a state that they do
not show. Models are wrong more often than sensors, so only other sensors can overrule a sensor for
long. Where the model alone disagrees with the readings, the filter waits for a few samples, or
longer for a held error code, and is then a plain Kalman filter.

`assimilate` takes one sample of readings through these guards, in this order:

codes        leaves out an error code that a sensor holds or repeats
parity       lowers the weight of a channel that the other channels contradict
start        takes each channel's first readings, and widens a default prior to fit them
jump         tests whether the states that the far readings show have jumped
validation   leaves out a reading that is far from its prediction, and widens that channel's gate
change       tests whether a coefficient has changed, and lets it be learnt anew

A reading is *far* if it is more than `gate` standard deviations from its prediction. A *slot* is
the filter's place for one channel. Each guard has its own fields, which start as zeros, and acts on
the later guards through each slot's `weight`. Besides that, `start` and an accepted jump set the
`level` of `validation`, and `change` asks `parity` which channels it checks.
"""
