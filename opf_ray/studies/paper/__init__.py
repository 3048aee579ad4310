"""The experiments of Hu and Zhang, with further baselines."""
