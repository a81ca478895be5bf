"""What is asked: policies, horizons, mechanisms and links, as a frozen `Task` and plain blocks of arrays."""
