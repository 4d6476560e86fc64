"(17)": a time average is an average over one gap
"Theorem 5.1": the time law from the law at arrivals, when arrivals have a rate
"(18)": each arrival is weighted by one over the arrival rate
"(19)": the same, with the mean gap as the constant
"(20)": the law at arrivals from the time law
"(21)": the same in transforms
"Theorem 5.2": the time law from the law at arrivals, for any gaps
"(22)": its form with the residual job
"(23)": an integral over a job is a mean over the residual job
"(24)": a gap is a slide and then a rest
"(25)": the slides may be replaced by the jumps
"(26)": the mean over busy time, with the mean gap as the constant
"(27)": the same in transforms
"Level crossing from (27)": a second proof of the level-crossing equation
"Remark 5.1": jobs may depend on the workload found
"Remark 5.2": at speed 1, a busy server holds the work found plus a residual job
"(28)": at speed 1, the workload from a residual gap
"Tail from (28)": the tail of the workload under any speed
"Theorem 5.3": the drain time is the workload of a queue of speed 1
"(29)": its law in time
"(30)": its law at arrivals
"Density after Theorem 5.3": the density of the workload from that of the drain time
"Remark 5.3": at speed 1 these are (28) and Lindley's equation
"Remark 5.4": the mean jump of the drain time
