"""Games without a coordinator, whose players talk to their neighbours in a graph."""
