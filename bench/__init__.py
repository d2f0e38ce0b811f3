"""Measurements on real labs, run by `make bench` as root. docs/performance.md has the results."""
