"""The GPU kernels. They read any float type, accumulate in float32, and never make the host wait."""
