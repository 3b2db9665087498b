"""Pre-merger alerts and Bayesian inference for binary neutron stars."""
