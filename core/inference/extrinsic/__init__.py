"""Sky, time, orientation, distance and phase: drawn given each detector's SNR series."""
