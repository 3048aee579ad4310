"""The network and its heads, training, sampling and mining."""
