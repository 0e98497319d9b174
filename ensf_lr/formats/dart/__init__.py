"""DART's observation sequences."""
