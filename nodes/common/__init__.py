"""What several nodes share: compiled kernels, growing arrays, image decoding."""
