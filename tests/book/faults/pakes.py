"""Make the root behind delta wrong by 0.1%."""

from qlib.models.renewal_chain import ArrivalChain

_find_eta = ArrivalChain._find_eta
ArrivalChain._find_eta = lambda self: 1.001 * _find_eta(self)
