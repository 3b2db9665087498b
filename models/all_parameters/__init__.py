"""The paper's network: one flow over all parameters but phase, fed each detector's strain."""
