"""The command line, evaluation, benchmarks and the synthetic scene."""
