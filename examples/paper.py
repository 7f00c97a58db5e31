"""
The paper's numerical section
=============================

Four sensing nodes estimate a simulated source on a star, a cycle and a path, in continuous and in
discrete time. Numbers in brackets are those of the paper's equations. Change any value, and run it
again.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ctrl_dae as dae

# %%
# The three graphs have the paper's weights, which are balanced (1). Node 0 is the source.

graphs = {"star": dae.star_graph(4), "cyclic": dae.cyclic_graph(4), "path": dae.path_graph(4)}

# %%
# The paper gives only the norms of the source's unknown parts. These directions, of norm one, are
# ours. The nodes start at random estimates, and at parameter estimates of zero.

state_direction = np.array([[-1, 1], [-1, 0]]) / np.linalg.norm([[-1, 1], [-1, 0]], 2)
input_direction = np.ones((2, 1)) / np.sqrt(2)
start = {
    "estimates": np.random.default_rng(0).uniform(-1, 1, (4, 2)),
    "parameters": np.zeros((2, 3)),
}


def simulate(
    net: dae.ObserverNetwork, source: ct.NonlinearIOSystem, t: np.ndarray, inputs: list, x0: list
) -> dae.NetworkResponse:
    """Wire the source and the observers into one InterconnectedSystem, and simulate that."""
    system = dae.create_network_iosystem(net, source)
    state = system.initial_state(source=x0, **start)
    tolerances = {} if source.dt else {"solve_ivp_kwargs": {"rtol": 1e-6, "atol": 1e-8}}
    result = ct.input_output_response(system, t, np.vstack(inputs), state, **tolerances)
    return system.extract_response(result)


# %%
# Problem 1 is in continuous time. The source is (2), each observer is (3), and the adaptive law is
# (19) and (20). That law contains the true matrix, so it must be given one.

F, G = np.array([[0, 1], [-1, -0.5]]), np.array([[0], [1]])
F0, G0 = F + 0.55 * state_direction, G + 0.5 * input_direction
H = np.diag([-2, -2])
t = np.linspace(0, 30, 3001)
v = 0.7 * np.sin(0.5 * t) + 1.5 * np.cos(t + np.pi / 6)
d = 5.5 * np.array([np.sin(0.1 * t), 0.5 * np.cos(0.3 * t)])

model = dae.SourceModel(F, G, a_bound=0.55, b_bound=0.5)
source = dae.create_source_iosystem(F0, G0)
law = dae.LyapunovLaw(gain=10, assumed_A=F0)
continuous = {
    name: simulate(dae.ObserverNetwork(graph, model, law, H), source, t, [v, d], [1, -0.5])
    for name, graph in graphs.items()
}

# %%
# Problem 2 is in discrete time. The source is (5), each observer is (6), and the normalised
# gradient law is (29) to (35), with γ = 1.3 and φ = 0.01.

A, B = np.array([[0.9, 0.1], [-0.1, 0.95]]), np.array([[0.05], [0.1]])
A0, B0 = A + 0.1 * state_direction, B + 0.07 * input_direction
S = np.diag([0.5, 0.5])
k = np.arange(301)
u = 0.9 * np.sin(0.05 * k) + 0.6 * np.cos(0.1 * k + np.pi / 5)
delta = 0.05 * np.array([0.7 * np.sin(0.05 * k), 0.5 * np.cos(0.09 * k)])

model = dae.SourceModel(A, B, a_bound=0.1, b_bound=0.07, dt=1)
source = dae.create_source_iosystem(A0, B0, dt=1)
law = dae.NormalizedGradientLaw(gain=1.3, floor=0.01, assumed_A=A0)
discrete = {
    name: simulate(dae.ObserverNetwork(graph, model, law, S), source, k, [u, delta], [1, -0.6])
    for name, graph in graphs.items()
}

# %%
# The coupling operators (16) and (28) must be stable for every source within the bounds.
# Corollaries 1 and 2 test that by an LMI. They are only sufficient, so where they are inconclusive,
# the S-procedure may still certify the network. The error is the norm of the stacked local error,
# (13) and (25), as an RMS over the second half of the run.

runs = {"continuous": continuous, "discrete": discrete}
print(f"{'time':11} {'graph':7} {'corollary':13} {'S-procedure':12} error")
for timebase, responses in runs.items():
    for name, response in responses.items():
        corollary, lmi = (dae.certify(response.net, method=m).status for m in ("paper", "lmi"))
        error = np.linalg.norm(response.local_error, axis=(0, 1))
        late = np.sqrt(np.mean(error[len(error) // 2 :] ** 2))
        print(f"{timebase:11} {name:7} {corollary:13} {lmi:12} {late:.4f}")

# %%
# These are the eight panels of the paper's figure: both states on each graph, and the error norms.

figure = plt.figure(figsize=(15, 8), layout="constrained")
axes = figure.subplot_mosaic("abcd;ABCd;efgh;EFGh")
for letters, (timebase, responses) in zip(("abcd", "efgh"), runs.items(), strict=True):
    norms = axes[letters[-1]]
    for letter, (name, response) in zip(letters, responses.items(), strict=False):
        response.plot(ax=[axes[letter], axes[letter.upper()]]).legend.remove()
        axes[letter].set_title(f"({letter}) {name}, {timebase}")
        norms.semilogy(response.time, np.linalg.norm(response.local_error, axis=(0, 1)), label=name)
    norms.set(title=f"({letters[-1]}) norm of the stacked local error", xlabel="time")
    norms.legend()
figure.legend(*axes["a"].get_legend_handles_labels(), loc="outside upper center", ncols=5)
plt.show()
