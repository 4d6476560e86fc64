"Storage equation": the workload is what came in less what was done
"Drain time": the time to clear a workload if nobody arrives
"(2.1)": conditions that guarantee a stationary law
"Theorem 2.1": the stationary workload for exponential jobs
"(2.2)": its atom and density
"(2.3)": the law a short time later, split by whether the system is empty
"(2.4)": the part that starts empty
"(2.5)": the part that starts busy
"(2.6)": the integral equation for the density
"Iterated kernels": the iterated kernels and their sum, in closed form
"Example 2.1": impatient customers
"Virtual waiting time": the wait quoted to a caller in the example
"Share of customers lost": the callers who leave in the example
"Proposition 3.1": a change of clock makes the arrival rate 1
"Theorem 3.1": the chance of leaving a band at the top
"(3.1)": the slope of that chance
"(3.2)": its equation, from the first arrival
"(3.3)": the same equation, differentiated
"(3.4)": the integral equation for the slope
