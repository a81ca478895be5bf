"""The linear path: regularized regressions that the network only has to correct."""
