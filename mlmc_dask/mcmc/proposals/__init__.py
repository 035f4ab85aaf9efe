"""Proposals, one to a file."""
