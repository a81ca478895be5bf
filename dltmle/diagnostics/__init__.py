"""Support, balance, calibration and accounting, and the warnings that they raise."""
