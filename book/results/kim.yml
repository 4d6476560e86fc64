"Cycle length": a cycle is slow time, fast time and an idle period
"Decomposition": the stationary law as a mixture over those three
"p1 and p2": the chances that a slow spell ends in a switch
"Lemma 2.1": the queue length less its drift is a martingale
"Lemma 2.2": the stopped martingale is bounded by something of finite mean
"Slow spells": the mean lengths of the first and of a later slow spell
"Fast spell": the mean length of a fast spell
"E[T1] and E[T2]": the mean slow and fast time in a cycle
"Balance equations": the equations for the laws given a slow and a fast server
"P1": the queue length given a slow server
"P2": the queue length given a fast server
"Zero slow rate": the law when the slow server does nothing
"Costs in a cycle": the mean operating, switching, congestion and idle costs
"(3.1)": the long-run cost per unit of time
"(3.2)": its congestion term as a series with positive coefficients
"b1 and b2": the slope of the cost as a difference of two monotone functions
"Lemma 3.1": a convex cost grows at least linearly
"Theorem 3.1": one fast rate is cheapest
"Remark 3.1": the two cases when the slow rate is itself stable
