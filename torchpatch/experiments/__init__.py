"""Configs, data sets, metrics, runs and their report."""
