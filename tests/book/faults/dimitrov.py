"""Make the solver's environment 0.1% too fast."""

from qlib.models import modulated_laws

solve = modulated_laws.solve_idle_chain
modulated_laws.solve_idle_chain = lambda traffic: solve(traffic._replace(generator=1.001 * traffic.generator))
