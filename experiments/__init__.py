"""The five paper scripts, and the benchmarks. Run each as ``python -m experiments.NAME``."""
