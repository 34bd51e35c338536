"""From a model and a domain, through the engine, to a result."""
