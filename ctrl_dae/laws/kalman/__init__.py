"""`KalmanLaw`. Read `step` first: it is one sample at one node, and calls the rest.

Terms:

s            the vector that a node estimates: states, appended states and coefficients (`layout`)
belief       a mean of s and the root of its covariance; as a part of a flat array, it comes first
epoch        a belief's date of the last jump or change that it knows of (`fusion`)
channel      one scalar that a sensor reads; channels are numbered throughout the network
slot         a node's place for one channel: its own, or one whose readings are passed on to it
weight       for each slot, what divides its noise variance; zero if its reading is not used
rejected     a reading that has come, but has no weight, or a negligible one
set aside    a channel whose weight is negligible, because the others contradict it
facts        what a node keeps of the whole network, in its file too (`facts`)

Worked out once, from the description:

law          the settings, and what users can read of a node
limits       the largest models and sensors that it takes
facts        the format of the facts, and their checking
survey       works them out, and chooses the channels that each node holds
prior        what a node believes before its first reading
layout       the fields of a message and of a node's memory
build        turns all of that into the kernels' constants
local        those constants' types
inheritance  carries a belief over to a new design

Run at every sample:

step         fuse, filter the logged readings, correct, predict
gaussian     a belief in square-root form: conditioning, and covariance intersection
fusion       which of two beliefs counts where they disagree
readings     the log of readings that are passed on
replay       the filter that runs over that log
inputs       inputs that are late or missing
dynamics     a linear model as a polynomial in its coefficients
nonlinear    a nonlinear model, and its outputs, linearised about a belief
transition   either of those two
predict      the time update
innovations  the readings against a belief
correct      the measurement update
gate/        decides how much each reading counts, and tests for jumps and changes
tally        sums over a node's own innovations

outputs      the plant's outputs at the beliefs of a run, with their error bars
consistency  says from a run's innovations what is wrong: a sensor, or a noise
"""
