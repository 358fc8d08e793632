"""Coaching effects in eight schools, for the demonstration and the playground."""

import numpy as np

from gaussbp.graph.model import FactorGraph

# Rubin (1981), "Estimation in parallel randomized experiments", as rounded in later textbooks.
SCHOOLS = list("ABCDEFGH")
EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])
BETWEEN_SD = 5.0


def eight_schools() -> FactorGraph:
    graph = FactorGraph()
    mu = graph.add_variable("mu")
    theta = graph.add_variable("theta", labels=SCHOOLS)
    y = graph.add_variable("y", labels=SCHOOLS, observed=EFFECTS)
    graph.add_factor(theta, mean=mu, var=BETWEEN_SD**2)
    graph.add_factor(y, mean=theta, var=ERRORS**2)
    return graph
