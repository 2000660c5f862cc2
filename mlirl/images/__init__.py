"""Encoders, which turn images into the few numbers that the loop learns from."""
