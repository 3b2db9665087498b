import pytest


@pytest.fixture
def injection():
    """Heavy, and so short: it passes 18 Hz 92 s before it merges at GPS 1400000020.3."""
    return {
        "chirp_mass": 2.0,
        "mass_ratio": 0.7,
        "a_1": 0.04,
        "a_2": 0.03,
        "tilt_1": 1.0,
        "tilt_2": 2.0,
        "phi_12": 0.4,
        "phi_jl": 3.0,
        "lambda_1": 200.0,
        "lambda_2": 900.0,
        "luminosity_distance": 60.0,
        "theta_jn": 0.9,
        "psi": 0.5,
        "phase": 1.2,
        "ra": 3.4,
        "dec": -0.4,
        "geocent_time": 1_400_000_020.3,
    }
