"""Commands, studies and benchmarks."""
