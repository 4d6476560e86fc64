"(1)": the time to slide from one level to another
"Stability condition": a condition on the rates at large workloads
"Atom criterion": when the system can empty
"Theorem 2.1": downcrossings balance upcrossings
"(2)": the level-crossing equation
"(3)": two queues with the same ratio of rates
"Theorem 3.1": their densities in time are proportional, up to the speeds
"Theorem 3.2": arrivals see the time law weighted by the arrival rate
"Theorem 3.3": the two queues have the same law at arrivals
"Remark 3.1": each of Theorems 3.1 and 3.3 follows from the other two
"Remark 3.2": a constant arrival rate gives PASTA
"(4)": the equation for the crossing rate
"(5)": its solution as a series
"(6)": the recursion from one arrival to the next
"(7)": the chance of no arrival during a slide
"(8)": the motion between arrivals
"Proposition 3.1": the law of the drop between arrivals
"(9)": its tail
"(10)": the density of the level at the next arrival
"Case (i)": an arrival rate proportional to the speed
"Case (ii)": shot noise
"(11)": its transform
"(12)": its uniform recursion
"Remark 4.1": exponential jobs give an exponential workload
"Gamma laws": shot noise with exponential jobs, and its twin
"Case (iii)": exponential jobs, with any rates
"(13)": their level-crossing equation
"(14)": its solution
"Case (iv)": a speed that is the square of the workload
"(15)": the differential equation for the transform
"(16)": the differential equation for two-phase jobs
"Remark 4.2": an exponential speed
