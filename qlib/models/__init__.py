"""One module a model family: parameters, validation and the mathematics of its chapter."""
