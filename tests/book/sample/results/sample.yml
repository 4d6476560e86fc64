"Theorem 1": the law is geometric, with ratio $\rho$
"(2)": its mean
"(3)": its tail <b>
