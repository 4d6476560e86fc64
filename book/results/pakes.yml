"Figure 1": the transitions of the chain at arrivals
"(1)": balance for the empty state
"(2)": balance while the first service goes on
"(3)": balance for the first service with one customer present
"(4)": balance during a later service
"(5)": balance during a later service with one customer present
"(6)": the probabilities during the first service are geometric
"(7)": generating function of the departures in a gap that starts in a first service
"(8)": the same, with at least one departure
"(9)": the trial solution put into the balance equations
"(10)": the constant of the trial solution
"(11)": the joint law of the queue length and the server's state
"(12)": the chance that an arrival finds the system empty
"Positivity": the solution is positive
"Queue length": the law at arrivals, a mixture of two geometric laws if the first service is the faster
"Server's state": the chances of finding a first and a later service
"Conditional laws": the queue length, given the server's state
"Mean queue length": the mean number that an arrival finds
"Equal rates": who is in service in the standard GI/M/1 queue
"Critical law": the joint law when $a = \delta$
"Critical conditional laws": the queue length given the server's state, when $a = \delta$
"Critical mean": the mean number found when $a = \delta$
"Waiting time": the transform of the wait, in both cases
"Backward equations": the equations for the $n$-step probabilities
"(13)": the generating function of the return probabilities
"(14)": the generating function from a first service
"(15)": the generating function from a later service
"Threshold tail": the joint law above the threshold
"Threshold recursion": the law up to the threshold
"Threshold conditional laws": the queue length, given the rate in force
"Threshold with equal rates": the queue length now and when the service began, in the standard GI/M/1 queue
"Set-up law": the joint law in Finch's model
"Set-up probability": the chance of arriving during a set-up, and its two approximations
"Set-up waiting time": the transform of the wait in Finch's model
