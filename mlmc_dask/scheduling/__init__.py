"""Sharing out work: the phonebook, balancing, and what a back end must offer."""
