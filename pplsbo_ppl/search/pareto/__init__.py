"""The default method with several objectives: it fills the gaps of the Pareto front."""
