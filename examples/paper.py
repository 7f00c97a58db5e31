"""
How do the paper's laws compare with the cooperative law?
=========================================================

This is the command ``ctrl-dae paper``. It simulates the paper's numerical section, prints the late
errors, and draws its eight panels. The scenarios are in ``ctrl_dae/scenarios.py``.
"""

import tempfile

import matplotlib.pyplot as plt

from ctrl_dae.cli import main

with tempfile.TemporaryDirectory() as folder:
    main(["paper", "--plot", f"{folder}/paper.png"])
    picture = plt.imread(f"{folder}/paper.png")
plt.figure(figsize=(15, 8)).add_axes((0, 0, 1, 1), frame_on=False, xticks=[], yticks=[])
plt.imshow(picture)
plt.show()
