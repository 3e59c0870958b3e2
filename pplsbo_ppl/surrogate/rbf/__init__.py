"""The paper's Gaussian process, with a squared-exponential kernel."""
