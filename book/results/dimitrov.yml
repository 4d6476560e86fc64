"Kolmogorov equations": the stationary law of the environment
"(1)": the linear system for the surplus of each state
"(2)": the generator times the matrix $R$
"Solution of (1)": the surplus, from the matrix $R$
"Equation for $F_n'$": balance of the workload and the environment
"(3)": the transform equations
"(4)": their sum, and the chance of an idle server
"(5)": a first equation for the means by state
"Line before (6)": the transform equations, weighted by the surplus
"(6)": a second equation for the means by state
"Theorem 1": the mean workload
"Theorem 2": the mean workload in heavy traffic
"Theorem 3": bounds on the mean workload
"(7)": the transform equations in matrix form
"(8)": their sum in matrix form
"(9)": the transforms, nearly proportional to the environment's law
"(10)": the same, to second order
"Theorem 4": an exponential workload, independent of the environment, in heavy traffic
"Proof of Theorem 4": the transform of the scaled workload in state 0
