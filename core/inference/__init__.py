"""From a trigger and whitened strain to weighted samples, evidence and a sky map."""
