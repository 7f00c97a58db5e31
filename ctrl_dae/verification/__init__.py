"""Try a design against many sources: a Monte Carlo campaign, and hypothesis `strategies`."""

from .campaign import MonteCarloResult, monte_carlo

__all__ = ["MonteCarloResult", "monte_carlo"]
