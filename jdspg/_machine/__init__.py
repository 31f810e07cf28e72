"""What the mathematics runs on: arrays, loops and branches, linear algebra and the C++ kernels."""
