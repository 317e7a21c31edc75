"""Reward laws: standard families behind one protocol, and the conversions that lead to them."""
