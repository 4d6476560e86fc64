"""Solvers that know nothing of queues."""
