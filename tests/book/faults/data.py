"""Compute the likelihood of a hidden chain from gaps that are 0.1% too long."""

from qlib.numerics import hidden_markov

correct = hidden_markov.expectations


def stretched(rates, gaps, marks):
    return correct(rates, 1.001 * gaps, marks)


hidden_markov.expectations = stretched
