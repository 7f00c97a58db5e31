"""Reproduce the paper's numerical section: print its late errors, and save its eight panels.

    python examples/paper.py [--plot paper.png]

This is the command `ctrl-dae paper`. The scenarios are in ctrl_dae/scenarios.py.
"""

import sys

from ctrl_dae.cli import main

if __name__ == "__main__":
    sys.exit(main(["paper", *sys.argv[1:]]))
