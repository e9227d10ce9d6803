"""Traces, replay, simulation, experiments, benchmarks and reports."""
