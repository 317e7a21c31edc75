"""Guaranteed bounds and intervals. docs/accuracy.md has the derivations. Everything here runs in float64."""
