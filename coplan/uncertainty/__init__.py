"""Sampling and scenario reduction."""
