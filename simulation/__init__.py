"""The paper's experiments, and a simulated service to run them in."""
