"""The neural proposal: features, flow, simulator, trainer and shipped weights."""
